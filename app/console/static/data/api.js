// Requests to the service's public API.

import { noteServiceDate } from "./time.js";

const TOKEN = "celltide.token";

export class ApiError extends Error {
  /** `status` is 0 if no answer came. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** The token lasts as long as the tab. An empty one signs out. */
export function setToken(secret) {
  if (secret) sessionStorage.setItem(TOKEN, secret);
  else sessionStorage.removeItem(TOKEN);
}

/** `path` holds the segments below /v1/networks. A null in `query` is left out. */
export async function request(method, path, { query = {}, body, timeoutS = 120, asFile } = {}) {
  const url = new URL(["v1/networks", ...path.map(encodeURIComponent)].join("/"), document.baseURI);
  url.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  const headers = { "Content-Type": "application/json" };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  let response, answer;
  try {
    const signal = AbortSignal.timeout(1000 * timeoutS);
    response = await fetch(url, { method, headers, signal, body: JSON.stringify(body) });
    if (asFile && response.ok) return await response.blob();
    answer = response.headers.get("Content-Type")?.includes("json") ? await response.text() : "";
  } catch {
    throw new ApiError("The service does not answer.", 0);
  }
  const parsed = answer ? JSON.parse(answer) : null;
  if (!response.ok) {
    throw new ApiError(
      parsed?.detail ?? `The service answered ${response.status}.`,
      response.status,
    );
  }
  noteServiceDate(response.headers.get("Date"));
  return parsed;
}
