// The view of one problem's requests: latency, stages, drift, and retraining on them.

import { path } from "./api.js";
import { address, empty, facts, failure, fill, h, linkButton, notice } from "./dom.js";
import { STAGES, count, isFew, milliseconds, seconds, shareOf } from "./format.js";
import { actionForm, field, optionalNumber, select, textInput } from "./forms.js";
import { rangeText } from "./parameters.js";
import { Chart, colour } from "./plot.js";

const POLL_MS = 3000;
const PERIODS = [[15, "15 minutes"], [60, "hour"], [360, "6 hours"], [1440, "day"]];
const KINDS = { outside: "outside the range", fallback: "fell back", slow: "slow", ordinary: "ordinary" };

/** Plotly shows a time as it is written, so it is written in the reader's zone. */
const local = (time) => new Date(time - 60_000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 19);

/** Each tick has its unit. Plotly would label a tick between two powers of ten with a bare digit. */
function timeAxis(times) {
  const [low, high] = [Math.log10(Math.min(...times) / 2), Math.log10(Math.max(...times) * 2)];
  const powers = Array.from({ length: Math.ceil(high) - Math.floor(low) + 1 }, (_, k) => 10 ** (Math.floor(low) + k));
  const tickvals = powers.flatMap((power) => (high - low > 3 ? [1] : [1, 2, 5]).map((digit) => digit * power));
  return { type: "log", range: [low, high], tickvals, ticktext: tickvals.map(milliseconds) };
}

function figures({ minutes, drift }, period) {
  const starts = minutes.map(({ start }) => Date.parse(start));
  const x = starts.map(local);
  const end = Math.max(Date.now(), starts.at(-1)) + 40_000;
  const time = { type: "date", range: [local(end - 60_000 * (period + 1)), local(end)], tickformat: "%H:%M" };
  const bars = (name, shade, read) => ({ name, x, y: minutes.map(read), type: "bar", width: 50_000, marker: { color: colour(shade) } });
  const dots = (name, shade, symbol, read) => ({
    name, x, y: minutes.map(read), mode: "markers", marker: { color: colour(shade), symbol, size: period > 60 ? 4 : 8 },
  });
  const stages = Object.entries({ ...STAGES, none: "Not solved" }).filter(([stage]) => minutes.some((m) => m.stages[stage]));
  // At each minute in which a version answers that did not in the one before.
  const marks = minutes.flatMap(({ versions }, i) => {
    const fresh = versions.filter((version) => !minutes[i - 1]?.versions.includes(version));
    return fresh.length ? [{ x: local(starts[i] - 30_000), text: fresh.map((version) => `v${version}`).join(", ") }] : [];
  });
  const threshold = {
    name: "threshold", x: time.range, y: Array(2).fill(100 * drift.threshold), mode: "lines",
    line: { color: colour("muted"), dash: "dash", width: 1.2 },
  };
  return {
    "Time in the solver": () => ({
      traces: [dots("median", "series", "circle", (m) => m.median_ms), dots("p99", "predictor", "diamond", (m) => m.p99_ms)],
      x: time, y: timeAxis(minutes.flatMap((m) => [m.median_ms, m.p99_ms])), marks, legend: true,
    }),
    "Requests by stage": () => ({
      traces: stages.map(([stage, name]) => bars(name, stage === "none" ? "bad" : stage, (m) => m.stages[stage] ?? 0)),
      x: time, marks, legend: true, hint: "each minute",
    }),
    "Outside the training range": () => ({
      traces: [bars("outside", "warn", (m) => (100 * m.outside) / m.requests), threshold],
      x: time, y: { range: [0, 104], ticksuffix: "%" }, marks, hint: "threshold dashed",
    }),
  };
}

function driftNotice({ recording, drift }) {
  if (!recording) return notice("initial", h("h2", "Recording is off"), h("p", "LISCO_TRAFFIC_SAMPLES is 0 on this server."));
  const span = `version ${drift.version} in the last ${seconds(drift.window_s).replace(" 0 s", "")}`;
  if (!drift.requests) return notice("initial", h("h2", "No recent requests"), h("p", `None came to ${span}.`));
  const isTooFew = isFew(drift.requests);
  const [kind, title] = drift.drifting
    ? ["warn", "Requests have drifted out of the training range"]
    : isTooFew ? ["initial", "Too few requests to tell"] : ["good", "No drift"];
  return notice(
    kind,
    h("h2", title),
    h("p", `${count(drift.requests, "request")} came to ${span}.`),
    drift.parameters.map(({ name, lowest, highest, trained_lower: lower, trained_upper: upper }) =>
      h("p", h("code", name), ` is ${rangeText(lowest, highest)} in the kept requests, and its training range is ${rangeText(lower, upper)}.`),
    ),
    facts({
      "Outside the range": shareOf(drift.outside_share, drift.requests),
      "Median time": milliseconds(drift.median_ms),
      "p99 time": isTooFew ? null : milliseconds(drift.p99_ms),
      "By IPOPT": shareOf((drift.stages.ipopt ?? 0) / drift.requests, drift.requests),
      "Not solved": shareOf((drift.stages.none ?? 0) / drift.requests, drift.requests),
    }),
  );
}

function sampleText({ samples, retrains_itself: isAutomatic }) {
  const kinds = Object.entries(samples).filter(([, n]) => n).map(([kind, n]) => `${n.toLocaleString("en")} ${KINDS[kind] ?? kind}`);
  const policy = isAutomatic ? " This server retrains the problem by itself when it drifts." : "";
  return `Requests kept: ${kinds.join(", ") || "none"}. A job trains on them and on what the version covers now.${policy}`;
}

export async function trafficView({ api, show, name }) {
  const [trouble, waiting, status] = [h("div"), h("div"), h("div")];
  const kept = h("p.muted");
  const charts = [new Chart(), new Chart(), new Chart()];
  const plots = h("div.tiles.wide.tall", charts.map((chart) => chart.element));
  const complain = (error) => fill(trouble, error && failure(error));
  const period = select("minutes", PERIODS.map(([n, text]) => [n, `Last ${text}`]), 60, {
    "aria-label": "Period",
    onchange: () => refresh().catch(complain),
  });
  const read = () => api.get(path`problems/${name}/traffic?minutes=${period.value}`);
  const refresh = async () => update(await read());
  let shown = null;

  function update(traffic) {
    // Redrawing would undo the reader's zoom.
    const state = JSON.stringify([traffic, period.value]);
    if (state === shown) return;
    shown = state;
    fill(status, driftNotice(traffic));
    fill(kept, sampleText(traffic));
    plots.hidden = !traffic.minutes.length;
    fill(waiting, plots.hidden && traffic.recording && empty("The plots appear with the first requests of this period."));
    if (plots.hidden) return;
    Object.entries(figures(traffic, Number(period.value))).forEach((figure, i) => charts[i].draw(...figure));
  }

  const budget = textInput("time_budget_s", { value: 120 });
  async function retrain() {
    const job = await api.post("train", { problem: name, traffic: true, time_budget_s: optionalNumber(budget) });
    location.hash = address(["jobs", job.id]);
  }

  const first = await read();
  show(
    `Traffic of ${name}`,
    h("div.row", h("h1.grow", `Traffic of ${name}`), period, linkButton("Versions", ["problems", name])),
    trouble,
    status,
    waiting,
    plots,
    h(
      "section.card.stack",
      h("h2", "Learn from this traffic"),
      kept,
      actionForm(retrain, h("div.row.bottom", field("Time budget (s)", budget), h("button.primary", "Retrain on traffic"))),
    ),
  );
  update(first);
  api.poll(refresh, complain, POLL_MS);
}
