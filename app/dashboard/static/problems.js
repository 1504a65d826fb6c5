// The view that lists the problems.

import { badge, empty, h, link, linkButton } from "./dom.js";
import { count } from "./format.js";

export const noProblems = () => empty("There are no problems yet. ", link("Register one", ["register"]), ".");

export const trainedBadge = (trained) => (trained ? badge("trained", "learned") : badge("untrained"));

export function sizesText({ sizes, mpc }) {
  const horizon = mpc ? `horizon ${mpc.horizon} · ` : "";
  return `${horizon}${count(sizes.variables, "variable")} · ${count(sizes.parameters, "parameter")}`;
}

function problemCard({ name, kind, description, trained, aliases, versions }) {
  const pointers = Object.entries(aliases).map(([alias, version]) => `${alias} → ${version}`);
  return h(
    "article.card.stack",
    { "aria-label": name },
    h("div.row", h("h2.grow", name), trainedBadge(trained)),
    h("p.prose", description),
    h("p.muted", [kind.toUpperCase(), count(versions.length, "version"), ...pointers].join(" · ")),
    h(
      "div.row",
      linkButton("Solve", ["solve", name]),
      linkButton("Versions", ["problems", name]),
      linkButton("Traffic", ["traffic", name]),
      linkButton("Train", ["jobs"], { problem: name }),
    ),
  );
}

export async function problemsView({ api, show }) {
  const { problems } = await api.get("problems");
  show(
    "Problems",
    h("div.row", h("h1.grow", "Problems"), linkButton("Register a problem", ["register"])),
    problems.length ? h("div.tiles", problems.map(problemCard)) : noProblems(),
  );
}
