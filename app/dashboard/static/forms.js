// Labelled fields, and errors shown at the field that they name.

import { ApiError } from "./api.js";
import { failure, fill, h } from "./dom.js";

const DECIMAL = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
let fields = 0;

export const invalid = (name, message) => new ApiError(`${name}: ${message}`, [{ field: name, message }]);

/** A control's `name` is its path in the API's errors, such as `parameters.x_init`. */
export function field(label, control, hint) {
  const id = (control.id = `field-${++fields}`);
  control.setAttribute("aria-describedby", `${id}-hint ${id}-fault`);
  return h(
    "div.field",
    h("label", { for: id }, label),
    control,
    hint && h("p.hint", { id: `${id}-hint` }, hint),
    h("p.fault", { id: `${id}-fault`, role: "alert" }),
  );
}

export const textInput = (name, attributes) =>
  h("input", { type: "text", name, autocomplete: "off", spellcheck: "false", ...attributes });

export const textArea = (name, attributes) => h("textarea", { name, spellcheck: "false", ...attributes });

/** `choices` are values, or [value, text] pairs. */
export function select(name, choices, chosen, attributes = {}) {
  const options = choices.map((choice) => {
    const [value, text] = Array.isArray(choice) ? choice : [choice, choice];
    return h("option", { value, selected: value === chosen }, text);
  });
  return h("select", { name, ...attributes }, options);
}

export function toNumber(text, name) {
  const plain = text.trim().replaceAll("−", "-");
  if (DECIMAL.test(plain) && Number.isFinite(Number(plain))) return Number(plain);
  const found = plain ? `“${plain.slice(0, 30)}” is not a finite number` : "needs a number";
  throw invalid(name, `${found}; write it as 0.5 or -1e-3`);
}

/** Undefined when the control is blank, which leaves the field out of the request. */
export const optionalNumber = ({ value, name }) => (value.trim() ? toNumber(value, name) : undefined);

export function optionalJson({ value, name }) {
  try {
    return value.trim() ? JSON.parse(value) : undefined;
  } catch (error) {
    throw invalid(name, `is not JSON: ${error.message}`);
  }
}

export function clearFaults(form) {
  for (const fault of form.querySelectorAll(".fault")) fault.textContent = "";
  for (const control of form.elements) control.ariaInvalid = null;
}

/** Returns whether every part of the error found its field. */
export function showFaults(form, error) {
  const within = (inner, outer) => inner.startsWith(`${outer}.`) || inner.startsWith(`${outer}[`);
  const controls = [...form.elements].filter((control) => control.name);
  const placed = (error.details ?? []).map(({ field: name, message }) => {
    const control =
      controls.find((c) => c.name === name) ?? controls.find((c) => within(name, c.name) || within(c.name, name));
    if (!control) return false;
    const fault = control.closest(".field").querySelector(".fault");
    fault.append(within(name, control.name) ? `${name}: ${message} ` : `${message} `);
    control.ariaInvalid = "true";
    control.closest("details")?.setAttribute("open", "");
    return true;
  });
  form.querySelector('[aria-invalid="true"]')?.focus();
  return placed.length > 0 && placed.every(Boolean);
}

/** Run `work` for a button that ignores further presses meanwhile. It stays focusable, unlike a disabled one. */
export async function whileBusy(control, work, onError) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true";
  try {
    await work();
  } catch (error) {
    onError(error);
  } finally {
    control.ariaDisabled = null;
  }
}

/** A form that runs `submit` and shows what it throws. */
export function actionForm(submit, ...children) {
  const outcome = h("div");
  const form = h("form.stack", children, outcome);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    clearFaults(form);
    fill(outcome);
    const onError = (error) => showFaults(form, error) || fill(outcome, failure(error));
    whileBusy(form.querySelector("button:not([type])"), submit, onError);
  });
  return form;
}
