// The view that follows one sweep, and plots one of its columns against another.

import { path } from "./api.js";
import { address, button, facts, failure, fill, h, notice, save, sentence, warnings } from "./dom.js";
import { count, moment, percent } from "./format.js";
import { field, select, whileBusy } from "./forms.js";
import { isActive, stateBadge } from "./job.js";
import { Chart, colour } from "./plot.js";

const POLL_MS = 700;

function statusNotice({ state, waiting_for: awaited, error, rows, unsolved }) {
  if (state === "cancelled") return notice("warn", h("h2", "Cancelled"), h("p", error ?? "Its rows were dropped."));
  if (state === "failed") return notice("bad", h("h2", "Failed"), h("p.prose", error));
  if (state !== "succeeded") return notice("learned", h("h2", awaited ? "Waiting" : "Solving"), awaited && h("p", sentence(`For ${awaited}`)));
  if (!unsolved) return notice("good", h("h2", "Every row is solved"));
  return notice("warn", h("h2", `${unsolved.toLocaleString("en")} of ${count(rows, "row")} not solved`));
}

/** An unsolved row's value is no answer and may be huge, so it is marked on an axis of its own, at the foot. */
function figure({ x, y, status, x_title: xTitle, y_title: yTitle }, rows) {
  const of = (values, name) => values.filter((_, i) => status[i] === name);
  const solved = {
    name: "solved", x: of(x, "solved"), y: of(y, "solved"), mode: "markers",
    marker: { color: colour("series"), size: x.length > 1000 ? 3 : 6 },
  };
  const others = [...new Set(status)].filter((name) => name !== "solved").map((name, k) => ({
    name, x: of(x, name), y: of(x, name).map(() => k + 0.5), yaxis: "y2", mode: "markers", hoverinfo: "x+name",
    marker: { color: colour("bad"), symbol: ["x", "triangle-up", "square", "diamond", "star"][k], size: 7 },
  }));
  const foot = 0.06 * others.length;
  return {
    traces: [solved, ...others],
    x: { title: xTitle, ...(foot && { anchor: "y2" }) },
    y: { title: yTitle, domain: [foot, 1] },
    y2: foot && { domain: [0, foot], range: [0, others.length], visible: false, fixedrange: true },
    legend: true,
    hint: [foot && "rows that are not solved are marked at the foot", x.length < rows && `${x.length.toLocaleString("en")} of the rows are drawn`]
      .filter(Boolean).join("; "),
  };
}

export async function sweepView({ api, show, name: id, query }) {
  const url = path`sweeps/${id}`;
  let sweep = await api.get(url);
  const [state, trouble, notes, controls] = [h("span.grow"), h("div"), h("div.stack"), h("div.row.bottom")];
  const [status, progress, chart] = [h("div", { role: "status" }), h("div.card.stack"), new Chart()];
  const plot = h("div.stack.tall", { hidden: true }, controls, chart.element);
  const complain = (error) => fill(trouble, error && failure(error));
  const action = (text, work) => button(text, ({ target }) => whileBusy(target, work, complain));
  const cancel = action("Cancel sweep", async () => update(await api.post(`${url}/cancel`)));
  const remove = action("Delete", async () => {
    if (!confirm("Delete this sweep and its answers for good?")) return;
    await api.request("DELETE", url);
    location.hash = address(["sweeps"]);
  });
  const download = (text, format) =>
    action(text, async () => save(`${sweep.problem}.${format}`, await (await api.request("GET", `${url}/table?format=${format}`)).blob()));

  async function draw() {
    const points = await api.get(`${url}/points?${query}`);
    const choice = (axis) =>
      select(axis, points.columns, points[`${axis}_title`], {
        onchange: ({ target }) => {
          query.set(axis, target.value);
          history.replaceState(null, "", address(["sweeps", id], query));
          draw().catch(complain);
        },
      });
    if (plot.hidden) {
      const downloads = [download("Download CSV", "csv"), download("Download Parquet", "parquet")];
      fill(controls, field("Plot", choice("y")), field("Against", choice("x")), h("span.grow"), downloads);
    }
    plot.hidden = false;
    await chart.draw(`${points.y_title} against ${points.x_title}`, () => figure(points, sweep.rows));
  }

  async function update(latest) {
    // A poll that was under way during a cancellation must not bring the sweep back to life.
    if (isActive(sweep)) sweep = latest;
    const fresh = statusNotice(sweep);
    if (!fresh.isEqualNode(status.firstChild)) fill(status, fresh);
    fill(state, stateBadge(sweep));
    fill(notes, warnings(sweep.warnings));
    fill(
      progress,
      h("progress", { value: sweep.done / sweep.rows, "aria-label": "Progress" }),
      facts({
        Done: percent(sweep.done / sweep.rows),
        Rows: sweep.rows.toLocaleString("en"),
        "Not solved": sweep.unsolved.toLocaleString("en"),
        Runners: isActive(sweep) ? sweep.runners : null,
        Version: sweep.version,
        Method: sweep.options.method,
        Submitted: moment(sweep.created_at),
      }),
    );
    cancel.hidden = !isActive(sweep);
    remove.hidden = isActive(sweep);
    if (sweep.state === "succeeded") await draw();
    return isActive(sweep);
  }

  const title = `Sweep of ${sweep.problem}`;
  show(title, h("div.row", h("h1", title), state, cancel, remove), trouble, status, progress, plot, notes);
  if (await update(sweep).catch((error) => void complain(error))) {
    api.poll(async () => update(await api.get(url)), complain, POLL_MS);
  }
}
