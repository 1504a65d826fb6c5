// Figures drawn by Plotly, in the page's colours.

import { failure, fill, h } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true, showTips: false };
const charts = new Set();
let loading = null;

/** The library is several megabytes, so it loads only when a view has something to plot. */
function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The plotting library could not be loaded from the server."));
    };
    document.head.append(h("script", { src: "static/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  });
  return loading;
}

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** Plotly reads tags and entities in names, so a name is escaped to stay text. */
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function axis({ title, ...options } = {}) {
  return {
    gridcolor: colour("line"),
    zerolinecolor: colour("line"),
    exponentformat: "e",
    automargin: true,
    ticklabelstandoff: 4,
    // On a touch screen, dragging has to scroll the page.
    fixedrange: matchMedia("(pointer: coarse)").matches,
    ...(title && { title: { text: asText(title), standoff: 6 } }),
    ...options,
  };
}

/** An axis that counts: a short one would otherwise get ticks between the whole numbers. */
export const countingAxis = (title, length) => ({ title, ...(length <= 8 && { dtick: 1 }) });

/** A dotted line across the plot at `x`, with a label. */
const mark = ({ x, text }) => ({
  type: "line", x0: x, x1: x, y0: 0, y1: 1, yref: "paper",
  line: { color: colour("muted"), dash: "dot", width: 1.2 },
  label: { text: asText(text), textposition: "end", textangle: 0, xanchor: "right", yanchor: "top" },
});

export class Chart {
  constructor() {
    this.caption = h("figcaption");
    this.area = h("div.plot", { role: "img" });
    this.element = h("figure.card", this.caption, this.area);
    charts.add(this);
    // A neighbour that appears changes the width too, and Plotly watches only the window.
    new ResizeObserver(() => this.area.data && this.area.offsetWidth && window.Plotly.Plots.resize(this.area)).observe(this.area);
  }

  /** `build` returns {traces, x, y, y2, marks, legend, hint}. It is called again when the colour scheme changes. */
  async draw(title, build) {
    this.redraw = () => this.draw(title, build);
    const { traces, x, y, y2, marks = [], legend = false, hint } = build();
    fill(this.caption, title, " ", hint && h("span.hint", hint));
    this.area.ariaLabel = `Plot of ${title}`;
    const layout = {
      margin: { l: 48, r: 10, t: legend ? 30 : 10, b: 38 },
      paper_bgcolor: colour("card"),
      plot_bgcolor: colour("card"),
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("muted") },
      barmode: "stack",
      showlegend: legend,
      legend: { orientation: "h", traceorder: "normal", x: 0, y: 1, yanchor: "bottom" },
      xaxis: axis(x),
      yaxis: axis(y),
      ...(y2 && { yaxis2: axis(y2) }),
      shapes: marks.map(mark),
    };
    const data = traces.map((trace) => ({ ...trace, name: asText(trace.name ?? "") }));
    try {
      const library = await plotly();
      if (!this.area.isConnected) return;
      this.area.querySelector(".notice")?.remove();
      await library.react(this.area, data, layout, CONFIG);
    } catch (error) {
      fill(this.area, failure(error));
    }
  }
}

export function releasePlots() {
  for (const chart of charts) window.Plotly?.purge(chart.area);
  charts.clear();
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const chart of charts) chart.redraw?.();
});
