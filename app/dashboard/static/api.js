// Calls to the public API, at addresses relative to the page so that a proxy may add a prefix.

import { askForKey, currentKey } from "./key.js";

export class ApiError extends Error {
  constructor(message, details = [], status = 0) {
    super(message);
    Object.assign(this, { details, status });
  }
}

/** A template tag that escapes what is put into a path: path`problems/${name}`. */
export const path = (strings, ...values) => String.raw({ raw: strings }, ...values.map(encodeURIComponent));

/** Headers are bytes, and the server compares the key's UTF-8. */
const bearer = (key) => `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}`;

/** The API as one view uses it. Leaving the view aborts `signal`, and with it every request and poll. */
export class Api {
  constructor(signal) {
    this.signal = signal;
  }

  get = async (url) => (await this.request("GET", url)).json();
  post = async (url, body = {}) => (await this.request("POST", url, JSON.stringify(body))).json();
  put = async (url, body) => (await this.request("PUT", url, JSON.stringify(body))).json();

  async request(method, url, body, type = "application/json") {
    for (;;) {
      const key = currentKey();
      const headers = { ...(body && { "Content-Type": type }), ...(key && { Authorization: bearer(key) }) };
      const response = await fetch(url, { method, body, headers, signal: this.signal }).catch(() => {
        this.signal.throwIfAborted();
        throw new ApiError("The server does not answer. Check that it is running.");
      });
      if (response.ok) return response;
      const { status } = response;
      const refusal = await response.json().catch(() => ({}));
      const message = refusal.message ?? `The server answered with HTTP ${status}.`;
      const needsKey = status === 401 || (status === 403 && key);
      if (needsKey && (key !== currentKey() || (await askForKey(key ? message : "")))) continue;
      throw new ApiError(needsKey && !key ? "This server needs a key." : message, refusal.details, status);
    }
  }

  /** Call `step` until it returns false. `report` hears of each error, and of null after each success. */
  async poll(step, report, intervalMs) {
    while (!this.signal.aborted) {
      await new Promise((resolve) => setTimeout(resolve, intervalMs));
      if (document.hidden) continue;
      try {
        const more = await step();
        report(null);
        if (more === false) return;
      } catch (error) {
        if (this.signal.aborted) return;
        report(error);
        if (error.status >= 400 && error.status < 500) return;
      }
    }
  }
}
