// Submits forms as JSON, and shows what came of it. Pages are rendered on the server.

import { describeSelection, selectionOf } from "./lists.js";
import { passkey, signInAgain } from "./passkeys.js";
import { idsFor, itemsOf, preparePickers } from "./pickers.js";
import { send } from "./requests.js";
import "./times.js";

/** @typedef {import("./requests.js").Json} Json */

const toast = /** @type {HTMLElement} */ (document.getElementById("toast"));

/** @type {(field: any) => unknown} */
function valueOf(field) {
  /** @param {HTMLElement} choice */
  const json = (choice) => JSON.parse(choice.dataset.json ?? "null");
  const chosen = () => [...field.querySelectorAll(":checked")].map(json);
  const { kind } = field.dataset;
  if (kind === "flag") return field.checked;
  if (kind === "checks") return chosen();
  if (kind === "radios" || kind === "select") return chosen()[0] ?? null;
  const text = field.value.trim();
  if (kind === "list" || kind === "lines") return itemsOf(field);
  if (text === "") return null;
  if (kind === "number") return Number(text);
  if (kind === "instant") return new Date(text).getTime();
  if (kind === "date") return new Date(text).toISOString();
  if (kind !== "json") return text;
  try {
    return JSON.parse(text);
  } catch {
    throw new Error(`${field.name} is not JSON`);
  }
}

/** @type {WeakSet<Element>} */
const edited = new WeakSet();

/** @param {HTMLFormElement} form */
async function bodyOf(form) {
  const body = { ...JSON.parse(form.dataset.sends ?? "{}"), ...selectionOf(form) };
  for (const field of form.querySelectorAll("[data-kind]")) {
    if (form.dataset.method === "PATCH" && !edited.has(field)) continue;
    const path = String(field.getAttribute("name")).split(".");
    const last = String(path.pop());
    path.reduce((object, name) => (object[name] ??= {}), body)[last] = await idsFor(field, valueOf(field));
  }
  return body;
}

/** @param {HTMLFormElement} form */
async function submit(form) {
  const { method = "POST", ceremony, challenge = "" } = form.dataset;
  const body = await bodyOf(form);
  if (ceremony) body.passkey = await passkey(ceremony, challenge, body);
  return send(method, String(form.getAttribute("action")), body);
}

/** @type {(form: HTMLFormElement, reply: Json) => void} */
function succeed(form, reply) {
  /** @param {string} pattern */
  const fill = (pattern) => pattern.replace(/\{(\w+)\}/g, (_, name) => reply[name] ?? "");
  const leave = () => {
    const next = reply.next_page ?? fill(form.dataset.destination ?? "");
    if (next) return location.assign(next);
    sessionStorage.setItem("toast", "Done.");
    location.reload();
  };
  const secrets = form.querySelector("template")?.content.firstElementChild?.cloneNode(true);
  if (!(secrets instanceof HTMLDialogElement)) return leave();
  for (const secret of secrets.querySelectorAll("pre")) {
    secret.textContent = fill(secret.textContent ?? "");
    if (!secret.textContent) secret.parentElement?.remove();
  }
  form.closest("dialog")?.close();
  document.body.append(secrets);
  secrets.addEventListener("close", leave);
  secrets.showModal();
}

/** @param {string} message */
const sentence = (message) => `${message.charAt(0).toUpperCase()}${message.slice(1)}.`;

/**
 * Shows an error. One that names a field appears under that field and uses the field's label.
 * @type {(form: HTMLFormElement, error: Error) => void}
 */
function fail(form, { message }) {
  const [, name, fault] = message.match(/^([\w.]+)\S* (.*)/s) ?? [];
  const control = form.querySelector(`[data-kind][name="${name}"]`);
  const field = control?.closest(".field");
  const place = field?.querySelector(":scope > .error") ?? form.querySelector(":scope > .error");
  const label = field?.querySelector("span, legend")?.firstChild?.textContent?.trim();
  const complaint = sentence(label ? `${label} ${fault}` : message);
  if (place) place.textContent = complaint;
  else announce(complaint, "bad");
  if (control instanceof HTMLElement) {
    control.ariaInvalid = "true";
    control.focus();
  }
}

/** @param {Element} part */
function forgive(part) {
  for (const complaint of part.querySelectorAll(".error")) complaint.replaceChildren();
  for (const control of part.querySelectorAll("[aria-invalid]")) control.ariaInvalid = null;
}

/** Shows a toast. An error stays until the next click; other messages go after two seconds. */
function announce(message = "", mood = "") {
  toast.textContent = message;
  toast.className = mood;
  if (message && !mood) setTimeout(() => toast.className || announce(), 2000);
}

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (!form.dataset.method) return;
  event.preventDefault();
  if (form.ariaBusy === "true") return;
  form.ariaBusy = "true";
  forgive(form);
  try {
    const reply = await submit(form).catch(async (error) => {
      if (error.code !== "sign_in_again") throw error;
      await signInAgain();
      return submit(form);
    });
    succeed(form, reply);
  } catch (error) {
    // Only a failure clears the busy state, so that the form cannot be sent twice while the next
    // page loads.
    form.ariaBusy = "false";
    fail(form, /** @type {Error} */ (error));
  }
});

window.addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

document.addEventListener("input", ({ target }) => {
  const field = /** @type {Element} */ (target).closest("[data-kind]");
  if (!field) return;
  edited.add(field);
  forgive(field.closest(".field") ?? field);
});

/**
 * Opens a dialog and puts its subject in the heading: its table row, or else the page's record.
 * @param {HTMLDialogElement} dialog
 */
function open(dialog) {
  const subject = dialog.closest("tr")?.querySelector("bdi, code") ?? document.querySelector(".parent + h1");
  dialog.querySelector("[data-subject]")?.replaceChildren(subject?.textContent ?? "");
  dialog.showModal();
  preparePickers(dialog);
  describeSelection(dialog);
}

document.addEventListener("click", async ({ target }) => {
  announce();
  const button = /** @type {Element} */ (target).closest("button");
  const next = button?.nextElementSibling;
  if (button?.hasAttribute("data-opens") && next instanceof HTMLDialogElement) open(next);
  if (button?.hasAttribute("data-closes")) button.closest("dialog")?.close();
  if (button?.hasAttribute("data-copies")) {
    await navigator.clipboard.writeText(button.previousElementSibling?.textContent ?? "");
    button.textContent = "Copied";
  }
});

// `scrollIntoView` is avoided because it would move the starting point of Tab navigation.
for (const current of document.querySelectorAll("nav [aria-current]")) {
  if (current instanceof HTMLElement) current.parentElement?.scrollTo(current.offsetLeft - innerWidth / 3, 0);
}

const ignored = sessionStorage.getItem("ignored");
if (ignored) announce(`Done, but this had no effect: ${ignored}.`, "bad");
else announce(sessionStorage.getItem("toast") ?? "");
sessionStorage.removeItem("ignored");
sessionStorage.removeItem("toast");
