// Runs passkey ceremonies.

import { page, send } from "./requests.js";

/** @typedef {import("./requests.js").Json} Json */

/** @param {string} text */
const bytes = (text) =>
  Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/** @param {ArrayBuffer} buffer */
const base64url = (buffer) =>
  btoa(String.fromCharCode(...new Uint8Array(buffer)))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");

/** @type {(kind: string, route: string, body: Json) => Promise<Json>} */
export async function passkey(kind, route, body) {
  if (!window.PublicKeyCredential) throw new Error("passkeys need https, or localhost");
  const { ceremony, options: publicKey } = await send("POST", route, body);
  publicKey.challenge = bytes(publicKey.challenge);
  const named = [publicKey.user, publicKey.allowCredentials, publicKey.excludeCredentials];
  for (const item of named.flat().filter(Boolean)) item.id = bytes(item.id);

  const ask = kind === "create" ? "create" : "get";
  /** @type {any} */
  const made = await navigator.credentials[ask]({ publicKey }).catch((error) => {
    const isHeld = error.name === "InvalidStateError";
    throw new Error(isHeld ? "this device already has a passkey here" : "no passkey was used");
  });
  const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"];
  const response = Object.fromEntries(
    parts.filter((part) => made.response[part]).map((part) => [part, base64url(made.response[part])]),
  );
  return { ceremony, credential: { id: made.id, rawId: made.id, type: made.type, response } };
}

/** Signs in again without leaving the page if a passkey allows it, so that form input is kept. */
export async function signInAgain() {
  if (page.passkey !== "true") {
    const query = new URLSearchParams({ fresh: "true", next: location.href });
    location.assign(`${page.home}/sign-in?${query}`);
    throw new Error("sign in again to do this");
  }
  const proof = await passkey("get", `${page.home}/sign-in/challenge`, {});
  page.csrf = (await send("POST", `${page.home}/sign-in`, { passkey: proof })).csrf;
}
