import createClient, { type Client } from "openapi-fetch";
import type { components, paths } from "./schema.js";

export type Schemas = components["schemas"];

/** A client whose routes, requests and answers are typed by the server's OpenAPI file. */
export function connect(baseUrl: string, key?: string): Client<paths> {
  return createClient<paths>({ baseUrl, headers: key ? { Authorization: `Bearer ${key}` } : {} });
}
