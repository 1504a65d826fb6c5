// Numbers, times and stages in words.

export const STAGES = {
  initial: "Start",
  predictor: "Predictor",
  learned: "Learned steps",
  newton: "Newton",
  ipopt: "IPOPT",
};

export function number(value, digits = 6) {
  if (value == null) return "not finite";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

/** A share that is not exactly 0 or 1 is never rounded to either. */
export function percent(share) {
  const tenths = Math.round(1000 * share);
  return `${(share > 0 && share < 1 ? Math.min(Math.max(tenths, 1), 999) : tenths) / 10}%`;
}

const FEWEST_POINTS = 20;

/** Whether points are too few for a percentage or a percentile. Reports of older versions do not say how many. */
export const isFew = (points) => points != null && points < FEWEST_POINTS;
export const shareOf = (share, points) => (isFew(points) ? `${Math.round(share * points)} of ${points}` : percent(share));

export function milliseconds(value) {
  if (value < 1) return `${number(1000 * value, 3)} µs`;
  return value < 1000 ? `${number(value, 3)} ms` : `${number(value / 1000, 3)} s`;
}

export function seconds(value) {
  const whole = Math.round(value);
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${number(whole / 3600, 3)} h`;
}

export const moment = (text) => new Date(text).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
