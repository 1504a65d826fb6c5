// Builds elements. Strings only ever become text nodes, so no user's text can be read as markup.

const shown = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** `h("p.hint", {id: "a"}, "text", child)`. The attributes are optional; `on…` adds a listener. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** Replace an element's children. Nested lists are flattened, and null, false and "" are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...shown(children));
  return element;
}

/** The address of a view: `address(["solve", name], {version: 2})`. */
export function address(parts, query) {
  return `#/${parts.map(encodeURIComponent).join("/")}${query ? `?${new URLSearchParams(query)}` : ""}`;
}

/** The server's sentences put names between backticks. Those become `code` elements, which hold text too. */
export const sentence = (text) => text?.split(/`([^`]+)`/).map((part, i) => (i % 2 ? h("code", part) : part));

export const link = (text, parts, query) => h("a", { href: address(parts, query) }, text);
export const linkButton = (text, parts, query) => h("a.button", { href: address(parts, query) }, text);
export const button = (text, onclick) => h("button", { type: "button", onclick }, text);
export const badge = (text, kind) => h(kind ? `span.badge.${kind}` : "span.badge", text);
export const notice = (kind, ...children) => h(`div.notice.stack.tight.${kind}`, children);
export const warnings = (messages) => messages.map((message) => notice("warn", h("p", sentence(message))));
export const empty = (...children) => h("div.card.muted", h("p", children));
export const failure = (error) => h("div.notice.bad", { role: "alert" }, sentence(error.message));
export const disclosure = (title, ...children) => h("details", h("summary", title), h("div.stack", children));

export function facts(pairs) {
  const entries = Object.entries(pairs).filter(([, value]) => value != null);
  return h("dl.facts", entries.map(([name, value]) => h("div", h("dt", name), h("dd", value))));
}

export function table(label, headings, rows, kind = "numbers") {
  const head = h("tr", headings.map((heading) => h("th", { scope: "col" }, heading)));
  const body = rows.map(([first, ...rest]) =>
    h("tr", h("th", { scope: "row" }, first), rest.map((cell) => h("td", cell))),
  );
  return h("div.scroll", h(`table.${kind}`, { "aria-label": label }, h("thead", head), h("tbody", body)));
}

/** A table that is refreshed while it is read. It keeps the focused link, and how far it is scrolled. */
export function liveTable(label, headings, whenEmpty) {
  const element = h("div");
  function update(rows) {
    const fresh = rows.length ? h("div.card", table(label, headings, rows, "text")) : empty(whenEmpty);
    if (fresh.isEqualNode(element.firstChild)) return;
    const focused = element.contains(document.activeElement) && document.activeElement.hash;
    const scrolled = element.querySelector(".scroll")?.scrollLeft;
    fill(element, fresh);
    [...element.querySelectorAll("a")].find(({ hash }) => hash === focused)?.focus({ preventScroll: true });
    element.querySelector(".scroll")?.scrollTo(scrolled, 0);
  }
  return { element, update };
}

export function save(name, blob) {
  const url = URL.createObjectURL(blob);
  h("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
