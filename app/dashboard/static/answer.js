// An answer: the verdict, the plots, the certificate and the numbers.

import { badge, button, disclosure, facts, fill, h, notice, save, sentence, table, warnings } from "./dom.js";
import { convergence, variableFigures } from "./figures.js";
import { count, milliseconds, number } from "./format.js";
import { Chart } from "./plot.js";

const SOLVED_BY = {
  predictor: "Solved by the predictor alone",
  learned: "Solved by the learned solver",
  newton: "Solved by Newton’s method",
  ipopt: "Solved by IPOPT",
  initial: "Solved at the starting point",
};
const STEPS = { learned: "learned step", newton: "Newton step", ipopt: "IPOPT iteration" };
const CONDITIONS = {
  stationarity: "Stationarity",
  primal_feasibility: "Primal feasibility",
  dual_feasibility: "Dual feasibility",
  complementarity: "Complementarity",
};
const SECOND_ORDER = {
  minimum: ["a local minimum", "good"],
  not_minimum: ["not a minimum", "bad"],
  inconclusive: ["inconclusive", "warn"],
};
const PLOTS_AT_ONCE = 16;
const MOST_ROWS = 500;

function verdict(answer, problem) {
  const { status, solved_by: stage, iterations } = answer;
  const isSolved = status === "solved";
  let remark = isSolved ? "" : answer.message;
  if (isSolved && !problem.trained) remark = "This version is untrained, so no learned solver took part.";
  else if (stage === "ipopt") remark = "The learned solver did not produce this answer.";
  else if (stage === "learned" && answer.learned_step === "stored factors") remark = "The learned steps used stored factors, and no network.";
  const steps = Object.entries(STEPS)
    .filter(([name]) => iterations[name])
    .map(([name, noun]) => badge(count(iterations[name], noun), name));
  const title = isSolved ? SOLVED_BY[stage] : `Not solved: ${status.replace("_", " ")}`;
  return notice(
    !isSolved ? "bad" : stage === "ipopt" ? stage : "good",
    h("div.row", h("h2", title), steps),
    remark && h("p", sentence(remark)),
    !isSolved && h("p", "The plots show the best point found. It is not a solution."),
    facts({
      [isSolved ? "Objective" : "Objective at this point"]: number(answer.objective, 7),
      "KKT error": number(answer.certificate.kkt_error, 2),
      "Solve time": milliseconds(answer.solve_time_ms),
      Version: answer.version,
    }),
  );
}

function certificateSection(certificate) {
  const { certified, tolerance, second_order: secondOrder } = certificate;
  const residuals = Object.entries(CONDITIONS).map(([name, label]) => {
    const value = certificate[name];
    const holds = value !== null && value <= tolerance;
    return [label, [number(value, 2), " ", holds ? badge("met", "good") : badge("not met", "bad")]];
  });
  return [
    h(
      "div.row",
      h("h2", "Certificate"),
      certified ? badge("certified", "good") : badge("not certified", "bad"),
      h("p.hint", `KKT conditions within ${number(tolerance)}, in the problem’s units. They prove no global optimum.`),
    ),
    facts({ ...Object.fromEntries(residuals), "Second order": secondOrder && badge(...SECOND_ORDER[secondOrder]) }),
  ];
}

function scalarsCard(variables, primal) {
  const bound = (value) => (value === null ? "none" : number(value));
  const rows = variables
    .filter(({ shape }) => !shape.length)
    .map(({ name, lower, upper }) => [name, number(primal[name]), bound(lower), bound(upper)]);
  const headings = ["Variable", "Value", "Lower", "Upper"];
  return rows.length > 0 && h("section.card", h("h2", "Scalars"), table("Scalars", headings, rows));
}

function valuesText(primal) {
  const line = (row) => [row].flat().map((value) => number(value).padStart(13)).join("");
  return Object.entries(primal).map(([name, value]) => {
    const rows = [value].flat();
    const rest = rows.length > MOST_ROWS ? `\n… ${rows.length - MOST_ROWS} more rows are in the download` : "";
    return h("div", h("h3", name), h("pre", rows.slice(0, MOST_ROWS).map(line).join("\n"), rest));
  });
}

/** Keeps its charts from one answer to the next, so that dragging a slider redraws them in place. */
export class AnswerPanel {
  constructor(problem) {
    this.problem = problem;
    this.charts = [];
    this.room = PLOTS_AT_ONCE;
    this.status = h("div.stack", { role: "status" });
    this.tiles = h("div.tiles");
    this.more = h("div");
    this.certificate = h("section.card.stack.tight");
    this.values = h("div.stack");
    this.raw = disclosure("Values and request", this.values);
    this.raw.classList.add("card");
    this.raw.addEventListener("toggle", () => this.showValues());
    this.results = h("div.stack", { hidden: true }, this.tiles, this.more, this.certificate, this.raw);
    this.element = h("section.stack", { "aria-label": "Answer" }, this.status, this.results);
  }

  /** Dim an answer that no longer belongs to the form. */
  markStale() {
    if (!this.results.hidden) this.element.classList.add("stale");
  }

  say(message) {
    this.element.classList.remove("stale");
    this.results.hidden = true;
    fill(this.status, message);
  }

  show(answer, request) {
    Object.assign(this, { answer, request });
    const isSolved = answer.status === "solved";
    this.say([verdict(answer, this.problem), warnings(answer.warnings)]);
    this.results.hidden = false;
    this.results.classList.toggle("unsolved", !isSolved);
    const all = variableFigures(this.problem, answer.primal);
    const figures = all.slice(0, this.room).map(([title, build]) => [isSolved ? title : `${title} (not solved)`, build]);
    figures.push(["KKT error", () => convergence(answer.trace, answer.certificate.tolerance)]);
    const charts = figures.map((_, i) => (this.charts[i] ??= new Chart()));
    fill(this.tiles, scalarsCard(this.problem.variables, answer.primal), charts.map((chart) => chart.element));
    fill(this.certificate, certificateSection(answer.certificate));
    charts.forEach((chart, i) => chart.draw(...figures[i]));
    const showMore = () => {
      this.room += PLOTS_AT_ONCE;
      this.show(answer, request);
    };
    fill(this.more, all.length > this.room && button(`Show more plots (${all.length - this.room} left)`, showMore));
    this.showValues();
  }

  showValues() {
    if (!this.raw.open) return;
    const { answer, request } = this;
    const download = () => save(`${answer.problem}-answer.json`, new Blob([JSON.stringify(answer)]));
    fill(
      this.values,
      h("div.row", button("Download the answer", download)),
      valuesText(answer.primal),
      h("div", h("h3", "Body of POST /solve"), h("pre", JSON.stringify(request))),
    );
  }
}
