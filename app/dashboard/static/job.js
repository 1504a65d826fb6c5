// The view that follows one training job.

import { path } from "./api.js";
import { badge, button, empty, facts, failure, fill, h, linkButton, notice, sentence } from "./dom.js";
import { moment, number, percent, seconds } from "./format.js";
import { whileBusy } from "./forms.js";
import { Chart, colour } from "./plot.js";
import { reportSection } from "./report.js";

const POLL_MS = 700;
const KINDS = { running: "learned", succeeded: "good", failed: "bad", cancelled: "warn" };
const CURVES = { predictor: ["Predictor", "predictor"], solver: ["Learned solver", "learned"] };
const PHASES = {
  calibrating: "Calibrating",
  predictor: "Training the predictor",
  solver: "Training the learned solver",
  evaluating: "Evaluating on held-out parameters",
};

export const stateBadge = ({ state }) => badge(state, KINDS[state]);
export const isActive = ({ state }) => state === "queued" || state === "running";

function curve(name, stage, points, read) {
  return {
    name,
    x: points.map((point) => point.step),
    y: points.map(read),
    mode: points.length > 30 ? "lines" : "lines+markers",
    line: { color: colour(stage), width: 2 },
  };
}

function lossFigure(history) {
  const of = (phase) => history.filter((point) => point.phase === phase && point.loss !== null);
  return {
    traces: Object.entries(CURVES).map(([phase, style]) => curve(...style, of(phase), (point) => point.loss)),
    x: { title: "step", rangemode: "tozero" },
    legend: true,
    hint: "logarithm of the squared error",
  };
}

function certifiedFigure(history) {
  const points = history.filter((point) => point.certified !== null);
  return {
    traces: [curve("certified", "learned", points, (point) => 100 * point.certified)],
    x: { title: "step", rangemode: "tozero" },
    y: { range: [-4, 104], ticksuffix: "%" },
    hint: "of validation points, with no fallback",
  };
}

function statusNotice(job) {
  const { state, problem, version, promoted } = job;
  if (state === "queued") return notice("initial", h("h2", "Queued"), h("p", sentence(job.waiting_for)));
  if (state === "running") return notice("learned", h("h2", PHASES[job.progress?.phase] ?? "Starting"), h("p", sentence(job.waiting_for)));
  if (state === "cancelled") return notice("warn", h("h2", "Cancelled"), h("p", "The job made no version."));
  if (state === "failed") return notice("bad", h("h2", "Failed"), h("p.prose", sentence(job.error)));
  return notice(
    promoted ? "good" : "warn",
    h("h2", `Version ${version} ${promoted ? "was promoted to default" : "was not promoted"}`),
    h("p", sentence(job.promotion)),
    h("div.row", linkButton("Solve with it", ["solve", problem], { version }), linkButton("Versions", ["problems", problem])),
  );
}

function progressSection(job) {
  const { progress, options } = job;
  const fraction = job.state === "succeeded" ? 1 : (progress?.fraction ?? 0);
  const left = isActive(job) ? progress?.time_left_s : null;
  return [
    h("progress", { value: fraction, "aria-label": "Progress" }),
    facts({
      Done: percent(fraction),
      Step: progress?.step,
      Elapsed: progress && seconds(progress.elapsed_s),
      "Time left": left == null ? null : seconds(left),
      Loss: progress?.loss == null ? null : number(progress.loss, 4),
      Recipe: options.recipe,
      Seed: options.seed,
      "From version": job.source_version || null,
      "Trains on": job.traffic ? "recorded traffic" : null,
      Attempt: job.attempt > 1 ? job.attempt : null,
      Submitted: moment(job.created_at),
    }),
  ];
}

export async function jobView({ api, show, name: id }) {
  const url = path`train/${id}`;
  let job = await api.get(url);
  const [state, trouble, waiting, report] = [h("span.grow"), h("div"), h("div"), h("div")];
  const status = h("div", { role: "status" });
  const progress = h("div.card.stack");
  const [loss, certified] = [new Chart(), new Chart()];
  const plots = h("div.tiles.wide.tall", loss.element, certified.element);
  const complain = (error) => fill(trouble, error && failure(error));
  const cancel = button("Cancel job", () => whileBusy(cancel, async () => update(await api.post(`${url}/cancel`)), complain));

  async function update(latest) {
    // A poll that was under way during a cancellation must not bring the job back to life.
    if (isActive(job)) job = latest;
    const fresh = statusNotice(job);
    // Replaced only when it changes, or a screen reader would repeat it at each poll.
    if (!fresh.isEqualNode(status.firstChild)) fill(status, fresh);
    fill(state, stateBadge(job));
    fill(progress, progressSection(job));
    cancel.hidden = !isActive(job);
    loss.element.hidden = !job.history.some((point) => point.loss !== null && point.phase in CURVES);
    certified.element.hidden = !job.history.some((point) => point.certified !== null);
    plots.hidden = loss.element.hidden && certified.element.hidden;
    fill(waiting, plots.hidden && isActive(job) && empty("The loss curve appears with the first training steps."));
    if (!loss.element.hidden) loss.draw("Loss", () => lossFigure(job.history));
    if (!certified.element.hidden) certified.draw("Certified by the learned solver", () => certifiedFigure(job.history));
    if (job.state === "succeeded") {
      const made = await api.get(path`problems/${job.problem}/versions`);
      const found = made.versions.find(({ version }) => version === job.version)?.report;
      fill(report, found && h("section.card.stack", h("h2", "Report"), reportSection(found)));
    }
    return isActive(job);
  }

  const title = `Training ${job.problem}`;
  show(title, h("div.row", h("h1", title), state, cancel), trouble, status, progress, waiting, plots, report);
  if (await update(job).catch((error) => void complain(error))) {
    api.poll(async () => update(await api.get(url)), complain, POLL_MS);
  }
}
