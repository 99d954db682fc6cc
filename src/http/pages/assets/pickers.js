// Suggests names and scopes, offers a list's possible items as check boxes, and turns names into ids.

import { page, send } from "./requests.js";

/** @type {(kind: string, q: string) => Promise<string[]>} */
const suggestions = (kind, q) =>
  send("POST", `${page.home}/console/suggestions`, { kind, q }).then(
    (reply) => reply.suggestions,
    // They are only a help, and the field works without them.
    () => [],
  );

/**
 * A list's items. Only trailing commas are stripped, because a scope may contain one.
 * @param {HTMLTextAreaElement} list
 */
export function itemsOf(list) {
  const items = list.value.split(list.dataset.kind === "lines" ? "\n" : /\s+/);
  return items.map((item) => item.trim().replace(/,+$/, "")).filter(Boolean);
}

/**
 * Replaces the names in a field's value by ids, if the API takes only those.
 * @type {(control: Element, value: unknown) => Promise<unknown>}
 */
export async function idsFor(control, value) {
  const kind = control.closest("[data-sends-ids]")?.getAttribute("data-suggest");
  if (!kind || value === null) return value;
  const request = { kind, field: control.getAttribute("name"), names: [value].flat() };
  const { ids } = await send("POST", `${page.home}/console/ids`, request);
  return Array.isArray(value) ? ids : ids[0];
}

/** @param {HTMLTextAreaElement} list */
function pickerOf(list) {
  const next = list.closest(".field")?.nextElementSibling;
  return next?.matches(".picker") ? next : null;
}

/** @type {WeakMap<HTMLTextAreaElement, string>} The unfinished item that narrows a list's choices. */
const searches = new WeakMap();

/** @type {(list: HTMLTextAreaElement, picker: Element, typed: string) => Promise<void>} */
async function showChoices(list, picker, typed) {
  const kind = list.closest("[data-suggest]")?.getAttribute("data-suggest");
  const offered = () => [...picker.querySelectorAll("input")];
  const search = offered().some((box) => box.value === typed) ? "" : typed;
  searches.set(list, search);
  for (const value of kind ? await suggestions(kind, search) : []) {
    if (offered().some((box) => box.value === value)) continue;
    const box = Object.assign(document.createElement("input"), { type: "checkbox", value });
    picker.appendChild(document.createElement("label")).append(box, value);
  }
  const [items, wanted] = [itemsOf(list), searches.get(list)?.toLowerCase() ?? ""];
  for (const box of offered()) {
    box.checked = items.includes(box.value);
    box.parentElement?.toggleAttribute("hidden", !box.value.toLowerCase().includes(wanted));
  }
}

/** @param {Element} part */
export function preparePickers(part) {
  for (const list of part.querySelectorAll("textarea")) {
    const picker = pickerOf(list);
    if (picker) showChoices(list, picker, "");
  }
}

/** @type {(box: HTMLInputElement, picker: Element) => void} */
function pick(box, picker) {
  const list = picker.previousElementSibling?.querySelector("textarea");
  if (!list) return;
  const others = itemsOf(list).filter((item) => item !== box.value && item !== searches.get(list));
  list.value = (box.checked ? [...others, box.value] : others).map((item) => `${item}\n`).join("");
  list.dispatchEvent(new Event("input", { bubbles: true }));
}

let lists = 0;

/** @type {(input: HTMLInputElement, kind: string) => Promise<void>} */
async function suggest(input, kind) {
  const typed = input.value;
  const found = await suggestions(kind, typed);
  if (input.value !== typed) return;
  if (!input.list) {
    const id = `suggestions-${lists++}`;
    input.form?.append(Object.assign(document.createElement("datalist"), { id }));
    input.setAttribute("list", id);
  }
  input.list?.replaceChildren(...found.map((value) => new Option("", value)));
}

let pause = 0;

/** @param {Event} event */
function respond({ target, type }) {
  if (target instanceof HTMLInputElement) {
    const [picker, field] = [target.closest(".picker"), target.closest("[data-suggest]")];
    if (picker && type === "input") pick(target, picker);
    if (!field) return;
    clearTimeout(pause);
    pause = setTimeout(() => suggest(target, field.getAttribute("data-suggest") ?? ""), 150);
  } else if (target instanceof HTMLTextAreaElement && type === "input") {
    const picker = pickerOf(target);
    if (picker) showChoices(target, picker, /\s$/.test(target.value) ? "" : (itemsOf(target).at(-1) ?? ""));
  }
}

document.addEventListener("input", respond);
document.addEventListener("focusin", respond);
