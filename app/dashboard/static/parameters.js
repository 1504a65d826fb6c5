// The inputs for a problem's parameters, and the values that they start with.

import { h } from "./dom.js";
import { count, number } from "./format.js";
import { field, invalid, textArea, textInput, toNumber } from "./forms.js";

const MOST_SEPARATE_ENTRIES = 8;
// Offsets from the middle of a range, in half-widths. The middle itself is often the trivial problem.
const OFFSETS = [0.3, 0.1, -0.2, 0.15, -0.1, 0.25, -0.15];

const flat = (value) => [value].flat(2);
const rowsOf = (values, width) =>
  Array.from({ length: values.length / width }, (_, row) => values.slice(row * width, (row + 1) * width));

/** A point of a range, with few digits: `offset` is -1 at `lower` and 1 at `upper`. */
function inside(lower, upper, offset) {
  if (lower === null && upper === null) return Number((offset / OFFSETS[0]).toPrecision(2));
  if (lower === null || upper === null) {
    const side = lower ?? upper;
    return side + (lower === null ? -1 : 1) * Math.max(1, Math.abs(side) / 2);
  }
  if (lower === upper) return lower;
  const unit = sliderStep(lower, upper);
  const value = Math.round(((lower + upper) / 2 + (offset * (upper - lower)) / 2) / unit) * unit;
  return Math.min(Math.max(Number(value.toPrecision(14)), lower), upper);
}

const sliderStep = (lower, upper) => Number(`1e${Math.floor(Math.log10(upper - lower)) - 2}`);

/** The flat lower and upper ends of what the model was trained on, or without one, of the document's range. */
export const rangeOf = (info) => [info.trained_lower ?? info.lower, info.trained_upper ?? info.upper].map(flat);

export function rangeText(lower, upper) {
  if (lower === null && upper === null) return "";
  if (lower === null) return `up to ${number(upper, 4)}`;
  return upper === null ? `from ${number(lower, 4)}` : `${number(lower, 4)} to ${number(upper, 4)}`;
}

/** Reads numbers as JSON, NumPy, MATLAB or a spreadsheet writes them. One number, or one row, is repeated. */
export function parseArray(text, shape, name) {
  const [height, width] = shape.length === 2 ? shape : [1, shape[0]];
  // Within nested brackets a line break is only wrapping.
  const rows = text
    .split(/^\s*\[\s*\[/.test(text) ? "]" : /[;\n]/)
    .map((row) => row.split(/[\s,[\]]+/).filter(Boolean).map((entry) => toNumber(entry, name)))
    .filter((row) => row.length);
  const values = rows.flat();
  if (values.length === 1) return Array(height * width).fill(values[0]);
  if (shape.length === 1) {
    if (values.length === width) return values;
    throw invalid(name, `needs ${count(width, "number")}, or one for all, but has ${values.length}`);
  }
  if (rows.length === 1 && values.length === height * width) return values;
  if (rows.length === 1 && values.length === width) return Array(height).fill(values).flat();
  const wanted = `needs ${count(height, "row")} of ${count(width, "number")}`;
  if (rows.length !== height) throw invalid(name, `${wanted}, but has ${count(rows.length, "row")}`);
  const wrong = rows.findIndex((row) => row.length !== width);
  if (wrong >= 0) throw invalid(name, `${wanted}, but row ${wrong + 1} has ${rows[wrong].length}`);
  return values;
}

/** One number, with a slider when it has a range. */
function entryInput(label, lower, upper, onSlide) {
  const input = textInput(`parameters.${label}`);
  const element = field(label, input);
  element.classList.add("entry");
  element.firstChild.after(h("p.hint", { id: `${input.id}-hint` }, rangeText(lower, upper)));
  let slider = null;
  if (lower !== null && upper !== null && lower < upper) {
    const step = sliderStep(lower, upper);
    // A range that came from samples has ragged ends, and a slider counts its steps from the lower one.
    const min = Number((Math.ceil(lower / step - 1e-9) * step).toPrecision(14));
    slider = h("input", { type: "range", min, max: upper, step, "aria-label": `Slider for ${label}` });
    slider.addEventListener("input", () => {
      input.value = slider.value;
      onSlide();
    });
    input.addEventListener("input", () => (slider.value = input.value));
    input.after(slider);
  }
  return {
    element,
    read: () => [toNumber(input.value, input.name)],
    write([value]) {
      input.value = value;
      if (slider) slider.value = value;
    },
  };
}

function arrayInput({ name, shape }, lower, upper) {
  const isMatrix = shape.length === 2;
  const rows = isMatrix ? Math.min(shape[0] + 1, 8) : 5;
  const input = textArea(`parameters.${name}`, { rows, wrap: isMatrix ? "off" : "soft" });
  const ranges = new Set(lower.map((low, i) => rangeText(low, upper[i])));
  const range = ranges.size === 1 ? [...ranges][0] : "";
  const size = isMatrix ? `${shape.join(" × ")}, a row on each line` : count(shape[0], "number");
  const repeats = `${isMatrix ? "One number or one row" : "One number"} fills it all.`;
  return {
    element: field(name, input, `${size}${range && `, ${range}`}. ${repeats}`),
    read: () => parseArray(input.value, shape, input.name),
    write(values) {
      input.value = rowsOf(values, shape.at(-1)).map((row) => row.join(" ")).join("\n");
    },
  };
}

class Parameter {
  constructor(info, onSlide) {
    const { name, shape } = (this.info = info);
    [this.lower, this.upper, this.defaults] = [...rangeOf(info), flat(info.default)];
    this.isSeparate = shape.length < 2 && this.lower.length <= MOST_SEPARATE_ENTRIES;
    this.inputs = this.isSeparate
      ? this.lower.map((low, i) => entryInput(shape.length ? `${name}[${i}]` : name, low, this.upper[i], onSlide))
      : [arrayInput(info, this.lower, this.upper)];
  }

  read() {
    const { shape } = this.info;
    const values = this.inputs.flatMap((input) => input.read());
    return shape.length === 2 ? rowsOf(values, shape[1]) : shape.length ? values : values[0];
  }

  write(values) {
    this.inputs.forEach((input, i) => input.write(this.isSeparate ? [values[i]] : values));
  }
}

export class ParameterInputs {
  constructor(problem, onSlide) {
    this.stages = problem.mpc && problem.mpc.horizon + 1;
    this.parameters = problem.parameters.map((info) => new Parameter(info, onSlide));
    this.elements = this.parameters.flatMap(({ inputs }) => inputs.map((input) => input.element));
    this.isGuessed = this.parameters.some(({ defaults }) => defaults.includes(null));
    this.hasRanges = this.parameters.some(({ lower, upper }) => lower.some((v, i) => v !== null && upper[i] !== null));
  }

  read() {
    return Object.fromEntries(this.parameters.map((parameter) => [parameter.info.name, parameter.read()]));
  }

  /** Take values from `read`, unless the problem's parameters have changed since. */
  restore(values) {
    const fits = ({ info, lower }) => Object.hasOwn(values, info.name) && flat(values[info.name]).length === lower.length;
    if (!this.parameters.every(fits)) return false;
    for (const parameter of this.parameters) parameter.write(flat(values[parameter.info.name]));
    return true;
  }

  /** The defaults, and otherwise a point off the middle of each range. A smaller `reach` moves it inwards. */
  suggest(reach = 1) {
    this.parameters.forEach((parameter, place) => {
      const { info, lower, upper, defaults } = parameter;
      // A reference trajectory starts out constant in time.
      const period = info.shape[0] === this.stages ? (info.shape[1] ?? 1) : lower.length;
      const offset = (i) => reach * OFFSETS[(place + (i % period)) % OFFSETS.length];
      parameter.write(defaults.map((value, i) => value ?? inside(lower[i], upper[i], offset(i))));
    });
  }

  randomise() {
    this.suggest();
    for (const parameter of this.parameters) {
      const { lower, upper } = parameter;
      const draw = (value, i) =>
        lower[i] === null || upper[i] === null ? value : inside(lower[i], upper[i], 2 * Math.random() - 1);
      parameter.write(flat(parameter.read()).map(draw));
    }
  }
}
