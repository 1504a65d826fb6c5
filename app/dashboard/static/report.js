// A version's training report, with a row for each route.

import { disclosure, facts, h, table, warnings } from "./dom.js";
import { count, milliseconds, number, percent, seconds } from "./format.js";

const ROUTES = {
  learned: "no fallback",
  newton: "from the predictor",
  auto: "fallbacks included",
  ipopt: "alone",
};
const HEADINGS = ["Route", "Certified", "Median steps", "p99 steps", "Median time", "p99 time", "Median KKT error"];

export function reportSection(report) {
  const rows = Object.entries(ROUTES)
    .filter(([name]) => report.routes[name])
    .map(([name, meaning]) => {
      const route = report.routes[name];
      return [
        [name, " ", h("span.hint", meaning)],
        percent(route.certified),
        number(route.median_steps, 4),
        number(route.p99_steps, 3),
        milliseconds(route.median_time_ms),
        milliseconds(route.p99_time_ms),
        number(route.median_kkt_error, 2),
      ];
    });
  const settings = Object.entries(report.hyperparameters).map(([name, value]) => `${name}: ${JSON.stringify(value)}`);
  return h(
    "div.stack",
    facts({
      Recipe: report.recipe,
      Seed: report.seed,
      Training: `${count(report.steps, "step")} in ${seconds(report.training_time_s)} on ${report.device}`,
      "Held-out points": report.held_out,
      "Solved by no route": percent(report.infeasible),
      Tolerance: number(report.tolerance),
    }),
    rows.length > 0 && [
      table("Routes", HEADINGS, rows),
      h(
        "p.hint",
        "Shares are of the held-out points that some route solved. ",
        `auto takes at most ${count(report.auto_learned_steps, "learned step")} before Newton.`,
      ),
    ],
    warnings(report.warnings),
    disclosure("Hyperparameters", h("pre", settings.join("\n"))),
  );
}
