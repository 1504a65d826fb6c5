// The view that solves one instance.

import { AnswerPanel } from "./answer.js";
import { path } from "./api.js";
import { address, button, disclosure, empty, failure, h, link, warnings } from "./dom.js";
import { clearFaults, field, optionalNumber, select, showFaults, textInput } from "./forms.js";
import { ParameterInputs } from "./parameters.js";
import { noProblems, sizesText, trainedBadge } from "./problems.js";

// A larger problem may take many seconds, so it is solved only on request.
const MOST_UNKNOWNS_UNASKED = 2000;
// How far from the middle of their ranges the suggested parameters lie, in the order of trying.
const REACHES = [1, 0.3, 0.05];
const lastParameters = new Map();
let lastProblem = null;

/** A soft bound is no bound of the variable, so it is read from the document to be drawn. */
async function addSoftBounds(api, problem) {
  const hasSlack = (state) => problem.variables.some(({ name }) => name.startsWith(`${state}_slack_`));
  const soft = problem.variables.filter(({ name }) => problem.mpc?.states.includes(name) && hasSlack(name));
  if (!soft.length) return;
  const { document } = await api.get(path`problems/${problem.name}/versions/${problem.version}`);
  const spread = (given, like) => {
    if (!Array.isArray(like)) return Math.abs(given ?? Infinity) < 1e19 ? given : null;
    const hasThisAxis = Array.isArray(given) && Array.isArray(given[0]) === Array.isArray(like[0]);
    return like.map((item, i) => spread(hasThisAxis ? given[i % given.length] : given, item));
  };
  for (const variable of soft) {
    for (const side of ["lower", "upper"]) variable[side] = spread(document.states[variable.name][side], variable[side]);
  }
}

function targetFields(problems, problem) {
  const { name, version, versions, aliases } = problem;
  const versionText = (n) => [n, ...Object.keys(aliases).filter((alias) => aliases[alias] === n)].join(" · ");
  const problemChoice = select("problem", problems.map((p) => p.name), name, {
    "data-keep-focus": "problem",
    onchange: ({ target }) => (location.hash = address(["solve", target.value])),
  });
  const versionChoice = select("version", versions.map((n) => [n, versionText(n)]).reverse(), version, {
    "data-keep-focus": "version",
    onchange: ({ target }) => (location.hash = address(["solve", name], { version: target.value })),
  });
  return [field("Problem", problemChoice), field("Version", versionChoice)];
}

function optionFields(problem, onchange) {
  const methods = ["auto", "learned", "newton", "ipopt"].filter((m) => problem.trained || m !== "learned");
  const method = select("method", methods, "auto", { onchange });
  const tolerance = textInput("tolerance", { value: "1e-6" });
  const iterations = textInput("max_iterations");
  const time = textInput("time_limit_ms");
  const secondOrder = h("input", { type: "checkbox" });
  return {
    method: field("Method", method),
    more: disclosure(
      "More options",
      field("Tolerance", tolerance),
      h("div.pair", field("Iteration limit", iterations), field("Time limit (ms)", time)),
      h("label.row", secondOrder, "Check that it is a minimum"),
    ),
    read: () => ({
      method: method.value,
      tolerance: optionalNumber(tolerance),
      max_iterations: optionalNumber(iterations),
      time_limit_ms: optionalNumber(time),
      second_order: secondOrder.checked || undefined,
    }),
  };
}

export async function solveView({ api, show, name, query }) {
  const { problems } = await api.get("problems");
  if (!name && !problems.length) return show("Solve", h("h1", "Solve"), noProblems());
  name ||= (problems.find((p) => p.name === lastProblem) ?? problems.find((p) => p.kind === "mpc") ?? problems[0]).name;
  const pinned = query.has("version") ? path`?version=${query.get("version")}` : "";
  const problem = await api.get(path`problems/${name}` + pinned);
  await addSoftBounds(api, problem);
  lastProblem = name;

  const isSmall = problem.sizes.unknowns <= MOST_UNKNOWNS_UNASKED;
  const panel = new AnswerPanel(problem);
  const changed = () => (isSmall ? solve() : panel.markStale());
  const inputs = new ParameterInputs(problem, changed);
  const options = optionFields(problem, changed);
  const [problemField, versionField] = targetFields(problems, problem);
  const submit = h("button.primary.grow", "Solve");
  const refill = (text, write) =>
    button(text, () => {
      write();
      edited();
      changed();
    });
  const form = h(
    "form.card.stack",
    { "aria-label": "Instance" },
    problemField,
    h("div.pair", versionField, options.method),
    inputs.elements.length ? inputs.elements : h("p.muted", "This problem has no parameters."),
    options.more,
    h(
      "div.row",
      submit,
      inputs.hasRanges && refill("Random", () => inputs.randomise()),
      inputs.elements.length > 0 && refill("Reset", () => inputs.suggest()),
    ),
  );

  let edits = 0;
  let isSolving = false;
  let isWanted = false;

  /** One request runs at a time. What is asked for meanwhile becomes one more, with the latest values. */
  async function solve(reaches = []) {
    isWanted = isSolving;
    if (isSolving) return;
    isSolving = true;
    submit.textContent = "Solving…";
    clearFaults(form);
    panel.markStale();
    const editsBefore = edits;
    try {
      let request, answer;
      do {
        if (reaches.length) inputs.suggest(reaches.shift());
        request = { problem: name, version: problem.version, parameters: inputs.read(), ...options.read(), trace: true };
        answer = await api.post("solve", { ...request, record: false });
      } while (answer.status !== "solved" && reaches.length && edits === editsBefore && !isWanted);
      if (edits) lastParameters.set(name, request.parameters);
      panel.show(answer, request);
      if (edits !== editsBefore) panel.markStale();
    } catch (error) {
      panel.say(showFaults(form, error) ? empty("Nothing was solved. Correct the marked field.") : failure(error));
    }
    isSolving = false;
    submit.textContent = "Solve";
    if (isWanted && !api.signal.aborted) solve();
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    solve();
  });
  const edited = () => {
    edits += 1;
    panel.markStale();
  };
  // Captured, so that the edit is counted before a slider's own listener solves.
  form.addEventListener("input", edited, { capture: true });

  show(
    name,
    h(
      "div.stack.tight",
      h(
        "div.row",
        h("h1", name),
        trainedBadge(problem.trained),
        h("span.muted.grow", sizesText(problem)),
        h(
          "span",
          [link("Versions", ["problems", name]), " · ", link("Traffic", ["traffic", name]), " · "],
          link("Train", ["jobs"], { problem: name }),
        ),
      ),
      h("p.muted.prose", problem.description),
    ),
    warnings(problem.warnings),
    h("div.split", form, panel.element),
  );
  const isRestored = lastParameters.has(name) && inputs.restore(lastParameters.get(name));
  if (!isRestored) inputs.suggest();
  panel.say(empty(isSmall ? "Solving…" : "Set the parameters and press Solve."));
  if (isSmall) solve(inputs.isGuessed && !isRestored ? [...REACHES] : []);
}
