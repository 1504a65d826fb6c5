// The view that sets two versions side by side: their ranges, their reports, and both on the same instances.

import { path } from "./api.js";
import { address, button, failure, fill, h, linkButton, table } from "./dom.js";
import { milliseconds, moment, number, percent, seconds } from "./format.js";
import { field, select, whileBusy } from "./forms.js";
import { ParameterInputs, rangeOf, rangeText } from "./parameters.js";
import { certifiedText, routesOf } from "./report.js";

const INSTANCES = 100;
const TIME_LIMIT_MS = 500;
const MOST_ENTRIES = 8;

const median = (values) => (values.length ? values.toSorted((a, b) => a - b)[values.length >> 1] : null);
const orNone = (value, format) => (value == null ? "–" : format(value));

function section(title, sides, rows, hint) {
  const headings = ["", ...sides.map(({ version }) => `Version ${version}`)];
  return h("section.card.stack", h("h2", title), table(title, headings, rows, "numbers.even"), hint && h("p.hint", hint));
}

const rowsOf = (items, readers) => Object.entries(readers).map(([label, read]) => [label, ...items.map(read)]);

/** An entry on each row, or the extent of all entries where a parameter has many. */
function ranges({ parameters }) {
  const side = (values, pick) => (values.includes(null) ? null : values.reduce((a, b) => pick(a, b)));
  return new Map(parameters.flatMap((info) => {
    const [lower, upper] = rangeOf(info);
    if (!info.shape.length || lower.length > MOST_ENTRIES || info.shape.length > 1) {
      return [[info.name, rangeText(side(lower, Math.min), side(upper, Math.max))]];
    }
    return lower.map((low, i) => [`${info.name}[${i}]`, rangeText(low, upper[i])]);
  }));
}

function reportRows(sides) {
  const routes = [...new Set(sides.flatMap(({ report }) => Object.keys(routesOf(report))))];
  return routes.flatMap((name) => rowsOf(sides.map(({ report }) => routesOf(report)[name]), {
    [`${name}: certified`]: (route) => orNone(route, certifiedText),
    [`${name}: median steps`]: (route) => orNone(route?.median_steps, number),
    [`${name}: median time`]: (route) => orNone(route?.median_time_ms, milliseconds),
  }));
}

/** Both versions solve the same points, drawn from the second one's range. */
async function trialRows(api, name, sides) {
  const inputs = new ParameterInputs(sides[1].problem, () => {});
  const parameters = Array.from({ length: INSTANCES }, () => (inputs.randomise(), inputs.read()));
  const results = [];
  for (const { version } of sides) {
    const request = { problem: name, version, parameters, outputs: [], time_limit_ms: TIME_LIMIT_MS, record: false };
    results.push((await api.post("solve/batch", request)).results);
  }
  const solvedByBoth = (_, i) => results.every((answers) => answers[i].status === "solved");
  const typical = (read, format) => (answers) => orNone(median(answers.filter(solvedByBoth).map(read)), format);
  const share = (holds) => (answers) => percent(answers.filter(holds).length / INSTANCES);
  return rowsOf(results, {
    Solved: share(({ status }) => status === "solved"),
    "Out of time": share(({ status }) => status === "time_limit"),
    "By IPOPT": share(({ solved_by: stage }) => stage === "ipopt"),
    "With a warning": share(({ warnings }) => warnings.length),
    "Median steps": typical(({ iterations }) => Object.values(iterations).reduce((a, b) => a + b), number),
    "Median time": typical((answer) => answer.solve_time_ms, milliseconds),
  });
}

export async function compareView({ api, show, name, query }) {
  const { versions } = await api.get(path`problems/${name}/versions`);
  const chosen = { a: query.get("a") ?? (versions.at(-2) ?? versions[0]).version, b: query.get("b") ?? versions.at(-1).version };
  const sides = await Promise.all(Object.values(chosen).map(async (version) => {
    const problem = await api.get(path`problems/${name}?version=${version}`);
    return { ...versions.find((info) => info.version === problem.version), problem };
  }));
  const choice = (key, label, i) => field(label, select(key, versions.map((info) => info.version).reverse(), sides[i].version, {
    "data-keep-focus": key,
    onchange: ({ target }) => (location.hash = address(["compare", name], { ...chosen, [key]: target.value })),
  }));

  const overview = rowsOf(sides, {
    Aliases: ({ aliases }) => aliases.join(", ") || "–",
    Made: ({ created_at: time }) => moment(time),
    Document: (info) => (info.document_checksum === sides[0].document_checksum ? "A" : "B"),
    Unknowns: ({ problem }) => problem.sizes.unknowns.toLocaleString("en"),
    Route: ({ report }) => report?.route ?? "–",
    Training: ({ report }) => (report ? seconds(report.training_time_s) : "none"),
  });
  const covered = sides.map(({ problem }) => ranges(problem));
  const entries = [...new Set(covered.flatMap((side) => [...side.keys()]))];
  const reports = reportRows(sides);
  const trial = h("div");
  const run = button(`Solve ${INSTANCES} instances with both`, () => whileBusy(run, async () => {
    const hint = `Drawn from the range of version ${sides[1].version}. Medians are of those that both solved.`;
    fill(trial, section("On the same instances", sides, await trialRows(api, name, sides), hint));
  }, (error) => fill(trial, failure(error))));

  show(
    `Compare ${name}`,
    h("div.row", h("h1.grow", `Two versions of ${name}`), linkButton("Versions", ["problems", name])),
    h("div.row.bottom", choice("a", "First", 0), choice("b", "Second", 1), run),
    h(
      "div.tiles.wide",
      h(
        "div.stack",
        trial,
        section("Overview", sides, overview),
        entries.length > 0 && section("Training range", sides, entries.map((entry) => [entry, ...covered.map((side) => side.get(entry) || "–")])),
      ),
      reports.length > 0 && section("Reports", sides, reports, "Each version was measured on its own held-out points."),
    ),
  );
}
