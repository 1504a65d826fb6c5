// The view that starts sweeps and lists them.

import { path } from "./api.js";
import { address, disclosure, failure, fill, h, link, liveTable } from "./dom.js";
import { count, moment, percent } from "./format.js";
import { actionForm, field, invalid, optionalNumber, select, textInput, toNumber } from "./forms.js";
import { stateBadge } from "./job.js";
import { ParameterInputs, rangeOf } from "./parameters.js";
import { noProblems } from "./problems.js";

const POLL_MS = 2000;
const MOST_POINTS = 100_000;
const MOST_CHOICES = 500;

/** Each entry of each parameter, titled as its column will be. */
function entriesOf({ parameters }) {
  return parameters.flatMap((info) => {
    const [lower, upper] = rangeOf(info);
    const [, width] = info.shape;
    return lower.slice(0, MOST_CHOICES).map((low, i) => {
      const indices = width ? [Math.floor(i / width), i % width] : info.shape.map(() => i);
      const title = info.name + indices.map((index) => `[${index}]`).join("");
      return { title, keys: [info.name, ...indices], lower: low, upper: upper[i] };
    });
  });
}

/** One entry goes from one end to the other, and the rest stay as the form has them. */
function rangeFields(problem) {
  const entries = entriesOf(problem);
  const inputs = new ParameterInputs(problem, () => {});
  const [from, to, points] = [textInput("from"), textInput("to"), textInput("points", { value: 200 })];
  const chosen = () => entries[varied.selectedIndex];
  const suggest = () => {
    from.value = chosen().lower ?? "";
    to.value = chosen().upper ?? "";
  };
  const varied = select("vary", entries.map(({ title }) => title), null, { onchange: suggest });
  inputs.suggest();
  suggest();

  function read() {
    const [first, last, rows] = [from, to, points].map(({ value, name }) => toNumber(value, name));
    if (!Number.isInteger(rows) || rows < 2 || rows > MOST_POINTS) {
      throw invalid("points", `needs a whole number from 2 to ${MOST_POINTS.toLocaleString("en")}`);
    }
    const [fixed, { keys, title }] = [inputs.read(), chosen()];
    const table = Array.from({ length: rows }, (_, row) => {
      const values = structuredClone(fixed);
      keys.slice(0, -1).reduce((part, key) => part[key], values)[keys.at(-1)] = first + ((last - first) * row) / (rows - 1);
      return values;
    });
    return { body: JSON.stringify(table), plotted: { x: title } };
  }

  const fields = [field("Vary", varied), h("div.pair", field("From", from), field("To", to), field("Points", points))];
  return { element: h("div.stack", fields, entries.length > 1 && disclosure("The other values", inputs.elements)), read };
}

function fileField() {
  const file = h("input", { type: "file", name: "table", accept: ".csv,.tsv,.txt,.parquet,.xlsx,.json" });
  const read = () => {
    if (!file.files.length) throw invalid("table", "needs a file");
    return { body: file.files[0] };
  };
  return { element: field("Table", file, "CSV, Parquet, Excel or JSON, with a row for each instance."), read };
}

function startForm(api, problems, problem) {
  const choice = select("problem", problems.map(({ name }) => name), problem.name, {
    "data-keep-focus": "problem",
    onchange: ({ target }) => (location.hash = address(["sweeps"], { problem: target.value })),
  });
  if (!problem.parameters.length) return h("div.stack", field("Problem", choice), h("p.muted", "It has no parameter to vary."));
  const sources = { range: rangeFields(problem), file: fileField() };
  const shown = h("div", sources.range.element);
  const source = select("source", [["range", "A range of one parameter"], ["file", "A file"]], "range", {
    onchange: () => fill(shown, sources[source.value].element),
  });
  const methods = ["auto", "learned", "newton", "ipopt"].filter((m) => problem.trained || m !== "learned");
  const [method, tolerance] = [select("method", methods), textInput("tolerance", { value: "1e-6" })];

  async function submit() {
    const { body, plotted } = sources[source.value].read();
    const query = new URLSearchParams({ problem: problem.name, method: method.value, tolerance: optionalNumber(tolerance) ?? 1e-6 });
    const response = await api.request("POST", `sweeps?${query}`, body, "application/octet-stream");
    location.hash = address(["sweeps", (await response.json()).id], plotted);
  }

  return actionForm(
    submit,
    field("Problem", choice),
    field("Rows", source),
    shown,
    h("div.pair", field("Method", method), field("Tolerance", tolerance)),
    h("button.primary", "Start sweep"),
  );
}

function outcomeText({ state, rows, done, unsolved }) {
  if (state === "running") return `${percent(done / rows)} of ${count(rows, "row")}`;
  return count(rows, "row") + (state === "succeeded" && unsolved ? `, ${unsolved.toLocaleString("en")} not solved` : "");
}

export async function sweepsView({ api, show, query }) {
  const list = liveTable("Sweeps", ["Sweep", "State", "Rows", "Submitted"], "No sweeps yet.");
  const trouble = h("div");

  async function refresh() {
    const { sweeps } = await api.get("sweeps");
    list.update(sweeps.map((s) => [link(s.problem, ["sweeps", s.id]), stateBadge(s), outcomeText(s), moment(s.created_at)]));
  }

  const [{ problems }] = await Promise.all([api.get("problems"), refresh()]);
  const name = query.get("problem") ?? problems[0]?.name;
  const start = name ? h("div.card", startForm(api, problems, await api.get(path`problems/${name}`))) : noProblems();
  show("Sweeps", h("h1", "Sweeps"), h("div.split", start, h("div.stack", trouble, list.element)));
  api.poll(refresh, (error) => fill(trouble, error && failure(error)), POLL_MS);
}
