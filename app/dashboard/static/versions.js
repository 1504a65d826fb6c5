// The view of one problem's versions: reports, aliases, promotion and rollback.

import { path } from "./api.js";
import { badge, button, failure, fill, h, linkButton, notice, save, table } from "./dom.js";
import { moment } from "./format.js";
import { actionForm, field, invalid, select, textInput, whileBusy } from "./forms.js";
import { sizesText } from "./problems.js";
import { reportSection } from "./report.js";

const SOURCES = { builtin: "Built in", registered: "Registered", trained: "Trained", uploaded: "Uploaded" };

function historyCard(moves) {
  const rows = moves.map(({ alias, previous, version, cause, moved_at: when }) => [
    alias,
    previous ?? "new",
    version ?? "deleted",
    SOURCES[cause] ?? "By request",
    moment(when),
  ]);
  return h("section.card.stack", h("h2", "History of the aliases"), table("Moves", ["Alias", "From", "To", "Cause", "When"], rows, "text"));
}

export async function versionsView({ api, show, name }) {
  const heading = h("div.stack.tight");
  const outcome = h("div", { role: "status", tabindex: -1 });
  const list = h("div.stack");

  function tell(message) {
    fill(outcome, message).focus();
  }

  const action = (text, work) => button(text, ({ target }) => whileBusy(target, work, (error) => tell(failure(error))));

  async function point(alias, version) {
    await api.put(path`problems/${name}/aliases/${alias}`, { version });
    await load();
    tell(notice("good", h("p", `The alias ${alias} now points at version ${version}.`)));
  }

  async function serve(version, current) {
    const question = `Roll ${name} back from version ${current} to ${version}? Every client that pins no version follows at once.`;
    if (version >= current || confirm(question)) await point("default", version);
  }

  async function download(version, form, ending) {
    const response = await api.request("GET", path`problems/${name}/versions/${version}/${form}`);
    save(`${name}-${version}.${ending}`, await response.blob());
  }

  async function remove(version) {
    if (!confirm(`Delete version ${version} of ${name} for good?`)) return;
    await api.request("DELETE", path`problems/${name}/versions/${version}`);
    await load();
    tell(notice("good", h("p", `Version ${version} was deleted.`)));
  }

  function versionCard(info, current) {
    const { version, report } = info;
    const verb = version < current.version ? "Roll back to" : "Promote";
    return h(
      "article.card.stack",
      { "aria-label": `Version ${version}` },
      h(
        "div.row",
        h("h2", `Version ${version}`),
        info.aliases.map((alias) => badge(alias, alias === "default" && "good")),
        h("span.muted.grow", `${SOURCES[info.source]} · ${moment(info.created_at)}`),
        h(
          "div.row",
          info !== current && action(`${verb} version ${version}`, () => serve(version, current.version)),
          linkButton("Solve", ["solve", name], { version }),
          linkButton("Document", ["register", name], { version }),
          info !== current && linkButton("Compare", ["compare", name], { a: current.version, b: version }),
          action("Download", () => download(version, "bundle", "lisco")),
          action("Export C", () => download(version, "export", "zip")),
          !info.aliases.length && action("Delete", () => remove(version)),
        ),
      ),
      info.document_checksum !== current.document_checksum &&
        h("p", badge("another document", "warn"), " Its document differs from that of default."),
      report
        ? reportSection(report)
        : h("p.muted", info.trained ? "It has a model but no report." : "Untrained: it solves by Newton and IPOPT."),
    );
  }

  function aliasForm(problem) {
    const alias = textInput("alias", { placeholder: "stable", required: true });
    const version = select("version", problem.versions.toReversed(), problem.version);
    const submit = () => {
      // A browser would resolve these as steps in the path, whatever the escaping.
      if (/^\.*$|\//.test(alias.value.trim())) throw invalid("alias", "needs a name such as stable, with no slash");
      const [chosen, number] = [alias.value.trim(), Number(version.value)];
      return chosen === "default" ? serve(number, problem.version) : point(chosen, number);
    };
    return h(
      "section.card.stack",
      h("h2", "Name a version"),
      h("p.muted", "A client that asks for an alias keeps its version when default moves."),
      actionForm(submit, h("div.row.bottom", field("Alias", alias), field("Version", version), h("button", "Set alias"))),
    );
  }

  async function load() {
    const [problem, { versions }, { moves }] = await Promise.all([
      api.get(path`problems/${name}`),
      api.get(path`problems/${name}/versions`),
      api.get(path`problems/${name}/aliases`),
    ]);
    const current = versions.find(({ aliases }) => aliases.includes("default"));
    fill(
      heading,
      h(
        "div.row",
        h("h1", name),
        h("span.muted.grow", sizesText(problem)),
        linkButton("Traffic", ["traffic", name]),
        linkButton("Sweep", ["sweeps"], { problem: name }),
        linkButton("Train", ["jobs"], { problem: name }),
      ),
      h("p.muted.prose", problem.description),
    );
    fill(list, versions.toReversed().map((info) => versionCard(info, current)), aliasForm(problem), moves.length > 0 && historyCard(moves));
  }

  await load();
  show(`Versions of ${name}`, heading, outcome, list);
}
