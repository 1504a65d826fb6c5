// What to plot of an answer. A figure is a title and a function for `Chart.draw`.

import { STAGES, number } from "./format.js";
import { colour, countingAxis } from "./plot.js";

// Entries of states and controls differ in units, so each gets its own axes while there is room.
const MOST_SEPARATE_PLOTS = 12;
const MOST_CURVES_OF_A_MATRIX = 6;
// A bound further off than this many spans of the data would flatten the curve.
const FURTHEST_BOUND = 20;

const indices = (length) => Array.from({ length }, (_, i) => i);
const column = (rows, i) => rows.map((row) => (Array.isArray(row) ? row[i] : row));
const finite = (values) => values.filter((value) => value !== null);
const extent = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

/** The bounds to draw, each once, and a hint about those that are too far off. */
function nearBounds(values, bounds) {
  const [low, high] = extent(finite(values));
  const reach = FURTHEST_BOUND * (Math.max(high - low, Math.abs(low), Math.abs(high)) || 1);
  const far = new Set();
  const near = new Map();
  for (const bound of bounds) {
    const kept = bound.map((v) => (v !== null && (v < low - reach || v > high + reach) ? (far.add(v), null) : v));
    if (finite(kept).length) near.set(String(kept), kept);
  }
  const listed = far.size <= 2 ? `: ${[...far].map((v) => number(v)).join(" and ")}` : "";
  return { near: [...near.values()], hint: far.size ? `bounds beyond the plot${listed}` : "" };
}

/** `series` is a list of {name, values, lower, upper}. A control is held until the next step. */
function trajectory(series, { along, spacing = 1, role }) {
  const isControl = role === "control";
  const x = indices(series[0].values.length + (isControl ? 1 : 0)).map((k) => k * spacing);
  const held = (values) => (isControl ? [...values, values.at(-1)] : values);
  const shape = isControl ? "hv" : "linear";
  const { near, hint } = nearBounds(series.flatMap((s) => s.values), series.flatMap((s) => [s.lower, s.upper]));
  const limits = near.map((bound) => ({
    name: "bound", x, y: held(bound), showlegend: false,
    mode: finite(bound).length > 1 || isControl ? "lines" : "markers",
    line: { shape, color: colour("muted"), dash: "dash", width: 1.2 },
  }));
  const curves = series.map(({ name, values }) => ({
    name, x, y: held(values),
    mode: isControl || x.length > 41 ? "lines" : "lines+markers",
    marker: { size: 5 },
    line: { shape, width: 2, ...(series.length === 1 && { color: colour("series") }) },
  }));
  return {
    traces: [...limits, ...curves],
    x: {
      ...(along === "time" ? { title: along } : countingAxis(along, x.length)),
      range: [-0.03 * x.at(-1), 1.03 * x.at(-1)],
    },
    legend: series.length > 1 && series.length <= 6,
    hint: [role, near.length && "bounds dashed", hint].filter(Boolean).join(" · "),
  };
}

function vector({ name, lower, upper }, values) {
  const x = indices(values.length);
  const { near, hint } = nearBounds(values, [lower, upper]);
  const dash = { symbol: "line-ew", size: Math.min(Math.max(160 / x.length, 2), 14), line: { color: colour("muted"), width: 1.5 } };
  const dot = { color: colour("series"), size: x.length > 40 ? 5 : 9 };
  return {
    traces: [
      ...near.map((y) => ({ name: "bound", x, y, mode: "markers", marker: dash })),
      { name, x, y: values, mode: "markers", marker: dot },
    ],
    x: countingAxis("index", x.length),
    hint: [near.length && "bounds as dashes", hint].filter(Boolean).join(" · "),
  };
}

function heatMap({ name, shape }, z) {
  return {
    traces: [{ name, z, type: "heatmap", colorscale: "Viridis", colorbar: { thickness: 10, outlinewidth: 0 } }],
    x: { ...countingAxis("column", shape[1]), showgrid: false, zeroline: false },
    y: { ...countingAxis("row", shape[0]), showgrid: false, zeroline: false, autorange: "reversed" },
  };
}

/** A long, thin matrix is usually a trajectory in a general problem, so it is drawn along its length. */
function matrixFigures(variable, values) {
  const { name, shape, lower, upper } = variable;
  const [short, long] = extent(shape);
  if (short > MOST_CURVES_OF_A_MATRIX || long < 2 * short) return [[name, () => heatMap(variable, values)]];
  const isTall = shape[0] === long;
  return indices(short).map((i) => {
    const slice = (rows) => (isTall ? column(rows, i) : rows[i]);
    const title = isTall ? `${name}[:, ${i}]` : `${name}[${i}, :]`;
    const series = { name: title, values: slice(values), lower: slice(lower), upper: slice(upper) };
    return [title, () => trajectory([series], { along: isTall ? "row" : "column" })];
  });
}

/** States, then controls, then every other variable that is not a scalar. */
export function variableFigures({ variables, mpc }, primal) {
  const paths = [...(mpc?.states ?? []), ...(mpc?.controls ?? [])].map((n) => variables.find((v) => v.name === n));
  const width = (variable) => variable.shape[1] ?? 1;
  const isRoomy = paths.reduce((sum, variable) => sum + width(variable), 0) <= MOST_SEPARATE_PLOTS;
  const overTime = paths.flatMap((variable) => {
    const { name, lower, upper } = variable;
    // After its control horizon, a control keeps its last value.
    const whole = (rows) => indices(Math.max(rows.length, mpc.horizon)).map((k) => rows[Math.min(k, rows.length - 1)]);
    const series = indices(width(variable)).map((i) => ({
      name: width(variable) > 1 ? `${name}[${i}]` : name,
      values: column(whole(primal[name]), i),
      lower: column(whole(lower), i),
      upper: column(whole(upper), i),
    }));
    const groups = isRoomy ? series.map((one) => [one.name, [one]]) : [[name, series]];
    const role = mpc.controls.includes(name) ? "control" : "state";
    const time = mpc.time_step ? { along: "time", spacing: mpc.time_step } : { along: "step" };
    return groups.map(([title, group]) => [title, () => trajectory(group, { ...time, role })]);
  });
  const others = variables
    .filter((variable) => variable.shape.length && !paths.includes(variable))
    .flatMap((v) => (v.shape[1] ? matrixFigures(v, primal[v.name]) : [[v.name, () => vector(v, primal[v.name])]]));
  return [...overTime, ...others];
}

/** Stages differ in their markers as well as their colours. */
const SYMBOLS = { initial: "circle-open", predictor: "star", learned: "circle", newton: "square", ipopt: "diamond" };

export function convergence(trace, tolerance) {
  const errors = trace.map((entry) => entry.kkt_error);
  // A logarithmic axis has no zero, so an exact answer is drawn below everything else.
  const floor = extent([tolerance, ...errors.filter((error) => error > 0)])[0] / 100;
  const y = errors.map((error) => (error === 0 ? floor : error));
  const stages = [...new Set(trace.map((entry) => entry.stage))].map((stage) => {
    const x = indices(trace.length).filter((i) => trace[i].stage === stage);
    return {
      name: STAGES[stage] ?? stage, x, y: x.map((i) => y[i]), mode: "markers",
      text: x.map((i) => number(errors[i], 3)), hoverinfo: "x+text+name",
      marker: { color: colour(stage), symbol: SYMBOLS[stage], size: trace.length > 60 ? 5 : 9 },
    };
  });
  const guide = { mode: "lines", showlegend: false, hoverinfo: "skip" };
  const across = [-0.3, Math.max(trace.length - 0.7, 1)];
  return {
    traces: [
      { ...guide, x: indices(y.length), y, line: { color: colour("edge"), width: 1 } },
      {
        ...guide, name: "tolerance", x: across, y: [tolerance, tolerance],
        line: { color: colour("good"), dash: "dash", width: 1.5 },
      },
      ...stages,
    ],
    x: countingAxis("iteration", trace.length),
    y: { type: "log", nticks: 6, tickformat: ".0e" },
    legend: true,
    hint: `tolerance ${number(tolerance)} dashed${errors.includes(0) ? " · 0 drawn at the bottom" : ""}`,
  };
}
