// A version's training report, with a row for each route.

import { disclosure, facts, h, sentence, table, warnings } from "./dom.js";
import { count, isFew, milliseconds, number, seconds, shareOf } from "./format.js";

const ROUTES = {
  auto: "fallbacks included",
  learned: "no fallback",
  newton: "from the predictor",
  untrained: "auto, with no model",
  ipopt: "alone",
};
const HEADINGS = ["Route", "Points", "Certified", "Median steps", "p99 steps", "Median time", "Mean time", "p99 time", "Median KKT error"];

/** Every measured route by name, in the order of showing. */
export function routesOf(report) {
  const all = { ...report?.routes, untrained: report?.untrained };
  return Object.fromEntries(Object.keys(ROUTES).filter((name) => all[name]).map((name) => [name, all[name]]));
}

export function certifiedText({ certified, points, timed_out: timedOut }) {
  return shareOf(certified, points) + (timedOut ? ` (${timedOut} out of time)` : "");
}

function unsolvedText({ unsolved, infeasible, held_out: points }) {
  if (!unsolved) return shareOf(infeasible, points);
  const counts = Object.entries(unsolved).map(([status, n]) => `${n} ${status}`);
  return `${counts.join(", ") || "none"} of ${points}`;
}

export function reportSection(report) {
  const rows = Object.entries(routesOf(report)).map(([name, route]) => [
    [name, " ", h("span.hint", name === "ipopt" && report.summary ? "IPOPT, run plainly" : ROUTES[name])],
    route.points ?? "–",
    certifiedText(route),
    number(route.median_steps, 4),
    isFew(route.points) ? "–" : number(route.p99_steps, 3),
    milliseconds(route.median_time_ms),
    route.mean_time_ms == null ? "–" : milliseconds(route.mean_time_ms),
    isFew(route.points) ? "–" : milliseconds(route.p99_time_ms),
    number(route.median_kkt_error, 2),
  ]);
  const settings = Object.entries(report.hyperparameters).map(([name, value]) => `${name}: ${JSON.stringify(value)}`);
  return h(
    "div.stack",
    report.summary && h("p", h("strong", sentence(report.summary))),
    facts({
      Route: report.route,
      "Also run": report.rivals.join("; ") || null,
      "Learned step": report.learned_step,
      Recipe: report.recipe,
      Seed: report.seed,
      Training: `${count(report.steps, "step")} in ${seconds(report.training_time_s)} on ${report.device}`,
      "Answers collected": report.answers?.toLocaleString("en"),
      "Solved by no route": unsolvedText(report),
      Tolerance: number(report.tolerance),
    }),
    rows.length > 0 && [
      table("Routes", HEADINGS, rows),
      h(
        "p.hint",
        "Shares are of the held-out points that some route solved. ",
        !report.route && `auto takes at most ${count(report.auto_learned_steps, "learned step")} before Newton.`,
      ),
    ],
    warnings(report.warnings),
    disclosure("Hyperparameters", h("pre", settings.join("\n"))),
  );
}
