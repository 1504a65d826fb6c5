// The view that registers a document, pasted or read from a file.

import { path } from "./api.js";
import { button, empty, failure, fill, h, linkButton, notice, warnings } from "./dom.js";
import { field, textArea, whileBusy } from "./forms.js";
import { locate } from "./locate.js";

// A text area with more than this makes typing and scrolling crawl.
const MOST_EDITABLE_CHARACTERS = 1_000_000;
const EXAMPLES = {
  "MPC example": {
    name: "heater",
    kind: "mpc",
    description: "Brings a room to a set temperature with a limited heater.",
    horizon: 20,
    time_step: 0.25,
    states: { temperature: { lower: 10, upper: 26 } },
    controls: { power: { lower: 0, upper: 3 } },
    parameters: { target: { lower: 18, upper: 24, default: 23 }, outside: { lower: -5, upper: 15, default: 5 } },
    dynamics: { temperature: "1.5 * power - 0.1 * (temperature - outside)" },
    stage_cost: "(temperature - target)**2 + 0.05 * power**2",
  },
  "NLP example": {
    name: "allocation",
    description: "Shares a demand among three generators at the least cost.",
    variables: { output: { shape: [3], lower: 0, upper: [4, 3, 2] } },
    parameters: { demand: { lower: 1, upper: 8 } },
    constants: { price: [3, 2, 1] },
    minimize: "price @ output + 0.2 * sumsqr(output)",
    constraints: { balance: "sum(output) == demand" },
  },
};
// Outlives the view, so that a look at another page loses no typing.
let draft = "";

/** JSON with a line for each field and for each named entry of a field, but not for each number. */
function layOut(value, indent = "") {
  const isObject = value?.constructor === Object && Object.keys(value).length > 0;
  if (!isObject || indent.length > 2) return JSON.stringify(value, null, 1).replace(/(,?)\n */g, (_, c) => c && ", ");
  const lines = Object.entries(value).map(([k, v]) => `${indent}  ${JSON.stringify(k)}: ${layOut(v, `${indent}  `)}`);
  return `{\n${lines.join(",\n")}\n${indent}}`;
}

async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`${file.name} is not text. Choose a JSON or YAML document, saved as UTF-8.`);
  }
}

const isCaseFile = async (file) =>
  /\.(m|mat)$/i.test(file.name) || /"_class"\s*:\s*"pandapowerNet"/.test(await file.slice(0, 300).text());

/** A text area with line numbers, which can mark lines. */
class Editor {
  constructor() {
    this.gutter = h("pre.gutter", { "aria-hidden": "true" });
    this.area = textArea("document", {
      id: "document",
      wrap: "off",
      autocapitalize: "off",
      "aria-describedby": "outcome",
      oninput: () => {
        draft = this.area.value;
        this.mark([]);
      },
      onscroll: () => (this.gutter.scrollTop = this.area.scrollTop),
    });
    this.element = h("div.editor", this.gutter, this.area);
  }

  set(text) {
    draft = text.replace(/\r\n?/g, "\n");
    const isLong = draft.length > MOST_EDITABLE_CHARACTERS;
    this.area.value = isLong ? "" : draft;
    this.area.placeholder = isLong
      ? "The document is loaded, but too long to edit here. Press Register."
      : "Paste a document, or start from an example.";
    this.mark([]);
  }

  mark(lines) {
    const parts = [""];
    for (let line = 1, last = this.area.value.split("\n").length; line <= last; line++) {
      if (lines.includes(line)) parts.push(h("mark", line), "\n");
      else parts[parts.length - 1] += `${line}\n`;
    }
    fill(this.gutter, parts).scrollTop = this.area.scrollTop;
    this.area.ariaInvalid = lines.length ? "true" : null;
  }

  goTo({ line, start, end }) {
    this.area.focus();
    this.area.setSelectionRange(start, end);
    this.area.scrollTop = (line - 4) * parseFloat(getComputedStyle(this.area).lineHeight);
  }
}

function faultList(editor, error) {
  const details = error.details?.length ? error.details : [{ field: "", message: error.message }];
  const text = editor.area.value;
  const places = details.map((detail) => locate(text, detail));
  const found = places.filter(Boolean);
  editor.mark(found.map(({ line }) => line));
  if (found.length) editor.goTo(found[0]);
  return details.map(({ field: name, message }, i) => {
    const place = places[i];
    const title = h("h3.grow", name && name !== "body" ? name : "The document was not registered");
    return notice(
      "bad",
      h("div.row", title, place && button(`Line ${place.line}`, () => editor.goTo(place))),
      place && h("pre", text.slice(place.start, Math.min(place.end, place.start + 200))),
      h("p", message),
    );
  });
}

function registered({ name, version, trained, warnings: messages }, isNew) {
  return [
    notice(
      "good",
      h("h2", isNew ? `Registered ${name} as version ${version}` : `This is already version ${version} of ${name}`),
      isNew && h("p", trained ? "It keeps the model of the version before it." : "It solves now by Newton and IPOPT. Training adds the learned solver."),
      h("div.row", linkButton("Solve it", ["solve", name]), linkButton("Train it", ["jobs"], { problem: name })),
    ),
    warnings(messages),
  ];
}

export async function registerView({ api, show, name, query }) {
  const editor = new Editor();
  const outcome = h("div.stack", { id: "outcome", role: "status" });
  let caseFile = null; // The server makes its document, so it is sent as it is.
  const load = (text) => {
    const before = draft;
    caseFile = null;
    editor.set(text);
    fill(
      outcome,
      empty("A document under an existing name becomes a new, untrained version, and the alias default moves to it."),
      before.trim() && before !== draft && h("div.row", button("Restore the previous text", () => load(before))),
    );
  };
  const stored = name && (await api.get(path`problems/${name}/versions/${query.get("version") ?? 1}`));
  load(stored ? layOut(stored.document) : draft);

  async function register() {
    if (!draft.trim() && !caseFile) throw new Error("Paste a document or choose a file first.");
    fill(outcome, empty("Checking the document and building its derivatives…"));
    const type = draft.trimStart().startsWith("{") ? "application/json" : "application/yaml";
    const response = await (draft.trim()
      ? api.request("POST", "problems", draft, type)
      : api.request("POST", path`problems?case_name=${caseFile.name.replace(/\.\w+$/, "")}`, caseFile, "application/octet-stream"));
    editor.mark([]);
    const made = await response.json();
    const { versions } = await api.get(path`problems/${made.name}/versions`);
    const trained = versions.find(({ version }) => version === made.version)?.trained;
    fill(outcome, registered({ ...made, trained }, response.status === 201));
  }

  async function upload({ target }) {
    if (!target.files.length) return;
    const [chosen] = target.files;
    if (await isCaseFile(chosen)) {
      load("");
      caseFile = chosen;
      editor.area.placeholder = `${chosen.name} is a power grid's case file. Press Register.`;
    } else await readText(chosen).then(load, (error) => fill(outcome, failure(error)));
    // Otherwise choosing the same file again, after correcting it, would do nothing.
    target.value = "";
  }

  const submit = h("button.primary", "Register");
  const onsubmit = (event) => {
    event.preventDefault();
    whileBusy(submit, register, (error) => fill(outcome, faultList(editor, error)));
  };
  const examples = Object.entries(EXAMPLES).map(([text, example]) => button(text, () => load(layOut(example))));
  const file = h("input", { type: "file", accept: ".json,.yaml,.yml,.m,.mat", onchange: upload });
  const form = h(
    "form.card.stack",
    { onsubmit },
    h("div.row.bottom", h("div.grow", field("Upload a file", file)), examples),
    h("div.field", h("label", { for: "document" }, "Document (JSON or YAML)"), editor.element),
    h("div.row", submit),
  );
  show("Register", h("h1", "Register a problem"), h("div.split.editing", form, outcome));
}
