// Shows the view that the address names.

import { Api } from "./api.js";
import { compareView } from "./compare.js";
import { button, empty, failure, fill, h, link } from "./dom.js";
import { jobView } from "./job.js";
import { jobsView } from "./jobs.js";
import { releasePlots } from "./plot.js";
import { problemsView } from "./problems.js";
import { registerView } from "./register.js";
import { solveView } from "./solve.js";
import { sweepView } from "./sweep.js";
import { sweepsView } from "./sweeps.js";
import { trafficView } from "./traffic.js";
import { versionsView } from "./versions.js";

// By the first part of the address: the view without a name after it, and the view with one.
const VIEWS = new Map([
  ["solve", [solveView, solveView]],
  ["problems", [problemsView, versionsView]],
  ["traffic", [problemsView, trafficView]],
  ["compare", [problemsView, compareView]],
  ["register", [registerView, registerView]],
  ["sweeps", [sweepsView, sweepView]],
  ["jobs", [jobsView, jobView]],
]);
const main = document.querySelector("main");
let visit = null;

function missingView({ show }) {
  show("No such page", h("h1", "No such page"), empty("Go to the ", link("problems", ["problems"]), "."));
}

async function navigate() {
  const isFirst = visit === null;
  visit?.abort();
  visit = new AbortController();
  const { signal } = visit;
  const [route, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, name] = (route || "solve").split("/");
  for (const item of document.querySelectorAll("nav a")) {
    item.ariaCurrent = item.hash === `#/${section}` ? "page" : null;
  }
  const focused = document.activeElement.dataset.keepFocus;
  releasePlots();
  fill(main, h("p.muted", { role: "status" }, "Loading…"));

  function show(title, ...children) {
    if (signal.aborted) return;
    document.title = `${title} · LISCO`;
    fill(main, h("div.stack", children));
    const target = main.querySelector(`[data-keep-focus="${focused}"]`) ?? main;
    if (!isFirst) target.focus({ preventScroll: true });
  }

  try {
    const view = VIEWS.get(section)?.[name ? 1 : 0] ?? missingView;
    const api = new Api(signal);
    await view({ api, show, name: name && decodeURIComponent(name), query: new URLSearchParams(query) });
  } catch (error) {
    const actions = h("div.row", button("Try again", navigate), link("All problems", ["problems"]));
    show("Error", h("h1", "This page could not be loaded"), failure(error), actions);
  }
}

addEventListener("hashchange", navigate);
navigate();
