import { connect, type Schemas } from "./index.js";

declare const process: { argv: [string, string, string, string] };
const [, , url, key] = process.argv;
const client = connect(url, key);

const solved = await client.POST("/solve", {
  body: { problem: "double_integrator", parameters: { x_init: [3, 1] } },
});
if (solved.error) throw new Error(solved.error.message);
const answer: Schemas["Answer"] = solved.data;

const refused = await client.GET("/problems/{name}", { params: { path: { name: "absent" } } });
console.log([answer.status, answer.objective, refused.error?.code].join(" "));

// @ts-expect-error The types must be exact enough to refuse this.
export const wrong: Schemas["SolveRequest"] = { problem: "double_integrator", method: "fast" };
