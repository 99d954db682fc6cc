// Calls Deputy with the session of the page.

/** @typedef {Record<string, any>} Json */

export const page = document.body.dataset;

class Refusal extends Error {
  /** @param {Json} body */
  constructor(body) {
    super(body.error_description ?? body.error?.message ?? "the server did not answer");
    this.code = body.error?.code ?? body.error;
  }
}

/** @type {(method: string, url: string, body: Json) => Promise<Json>} */
export async function send(method, url, body) {
  const headers = { "content-type": "application/json", "x-deputy-csrf": page.csrf ?? "" };
  const response = await fetch(url, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("the server cannot be reached; try again");
  });
  const reply = await response.json().catch(() => ({}));
  if (!response.ok) throw new Refusal(reply);
  const ignored = response.headers.get("deputy-ignored")?.split(",").map(decodeURIComponent);
  if (ignored) sessionStorage.setItem("ignored", ignored.join(", "));
  return reply.data ?? reply;
}
