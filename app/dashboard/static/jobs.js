// The view that starts training jobs and lists them.

import { address, disclosure, failure, fill, h, link, liveTable } from "./dom.js";
import { moment, percent } from "./format.js";
import { actionForm, field, optionalJson, optionalNumber, select, textArea, textInput } from "./forms.js";
import { stateBadge } from "./job.js";
import { noProblems } from "./problems.js";

const POLL_MS = 2000;

function startForm(api, problems, chosen) {
  const problem = select("problem", problems.map(({ name }) => name), chosen);
  const budget = textInput("time_budget_s", { value: 120 });
  const steps = textInput("steps");
  const recipe = select("recipe", ["default", "paper"]);
  const seed = textInput("seed", { value: 0 });
  const device = select("device", ["auto", "cpu", "cuda"]);
  const predictor = h("input", { type: "checkbox", checked: true });
  const hyperparameters = textArea("hyperparameters", { rows: 2, placeholder: '{"batch_size": 256}' });
  const samples = textArea("samples", { rows: 2, placeholder: '[{"x_init": [3, 1]}, …]' });

  async function submit() {
    const job = await api.post("train", {
      problem: problem.value,
      time_budget_s: optionalNumber(budget),
      steps: optionalNumber(steps),
      recipe: recipe.value,
      seed: optionalNumber(seed),
      device: device.value,
      predictor: predictor.checked,
      hyperparameters: optionalJson(hyperparameters),
      samples: optionalJson(samples),
    });
    location.hash = address(["jobs", job.id]);
  }

  return actionForm(
    submit,
    field("Problem", problem),
    h("div.pair", field("Time budget (s)", budget), field("Steps", steps)),
    h("p.hint", "Training ends at whichever comes first. Either may be blank."),
    disclosure(
      "More options",
      h("div.pair", field("Recipe", recipe), field("Seed", seed), field("Device", device)),
      h("label.row", predictor, "Train a predictor"),
      field("Hyperparameters", hyperparameters, "JSON. They override the recipe."),
      field("Samples", samples, "JSON. Parameters to train on, in place of the ranges."),
    ),
    h("button.primary", "Start training"),
  );
}

function outcomeText(job) {
  if (job.state === "running") return `${percent(job.progress?.fraction ?? 0)} done`;
  if (job.state === "succeeded") return `version ${job.version}, ${job.promoted ? "promoted" : "not promoted"}`;
  return job.state === "queued" ? "waiting" : "no version";
}

export async function jobsView({ api, show, query }) {
  const list = liveTable("Jobs", ["Job", "State", "Result", "Submitted"], "No training jobs yet.");
  const trouble = h("div");

  async function refresh() {
    const { jobs } = await api.get("train");
    const rows = jobs.map((job) => [
      link(job.problem, ["jobs", job.id]),
      stateBadge(job),
      outcomeText(job),
      moment(job.created_at),
    ]);
    list.update(rows);
  }

  const [{ problems }] = await Promise.all([api.get("problems"), refresh()]);
  const start = problems.length ? h("div.card", startForm(api, problems, query.get("problem"))) : noProblems();
  show("Training", h("h1", "Training"), h("div.split", start, h("div.stack", trouble, list.element)));
  api.poll(refresh, (error) => fill(trouble, error && failure(error)), POLL_MS);
}
