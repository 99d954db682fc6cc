// The search box, filters, and the selection of a list's rows.

import { send } from "./requests.js";

/** @type {(selector: string) => HTMLInputElement[]} */
const inputs = (selector) => [...document.querySelectorAll(`input${selector}`)].map((it) => /** @type {any} */ (it));

document.addEventListener("keydown", (event) => {
  const [search] = inputs("[type=search]");
  const isTyping = /** @type {Element} */ (event.target).matches("input:not([type=checkbox]), textarea, select");
  const isShortcut = event.ctrlKey || event.metaKey ? event.key === "k" : event.key === "/" && !isTyping;
  if (!search || !isShortcut || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  search.focus();
  search.select();
});

// A filter's URL has only the fields that are set, and times with their zone, so it can be shared.
for (const form of document.querySelectorAll("form.inline")) {
  form.addEventListener("formdata", (event) => {
    const { formData } = /** @type {FormDataEvent} */ (event);
    for (const [name, value] of [...formData]) {
      const isTime = form.querySelector(`[name="${name}"][type=datetime-local]`);
      if (value === "") formData.delete(name);
      else if (isTime) formData.set(name, new Date(String(value)).toISOString());
    }
  });
}

const bar = document.querySelector(".selection");
const rows = inputs("[data-row]");
const [allRows] = inputs("[data-all-rows]");
const [allMatches] = inputs("[data-all-matches]");

/**
 * The members that name the selected records in a form's request, if it acts on them.
 * @param {Element} form
 */
export function selectionOf(form) {
  if (!bar?.contains(form)) return {};
  if (allMatches?.checked) return { filter: JSON.parse(allMatches.dataset.allMatches ?? "") };
  return { ids: rows.filter((row) => row.checked).map((row) => row.dataset.row) };
}

/**
 * Says in the dialog's heading how many agents its action would change.
 * @param {HTMLDialogElement} dialog
 */
export async function describeSelection(dialog) {
  const [form, subject] = [dialog.querySelector("form"), dialog.querySelector("[data-subject]")];
  if (!form || !subject || !bar?.contains(form)) return;
  const body = { ...JSON.parse(form.dataset.sends ?? "{}"), ...selectionOf(form), dry_run: true };
  subject.textContent = "Counting…";
  subject.textContent = await send("POST", String(form.getAttribute("action")), body).then(
    ({ count, skipped }) => {
      const changed = `${count.toLocaleString("en")} ${count === 1 ? "agent" : "agents"}`;
      return skipped ? `${changed}; ${skipped.toLocaleString("en")} more stay as they are` : changed;
    },
    (error) => error.message,
  );
}

/** @param {EventTarget | null} changed */
function updateSelection(changed) {
  if (!bar || !allRows) return;
  const leader = [allMatches, allRows].find((box) => box && box === changed);
  if (leader) for (const row of rows) row.checked = leader.checked;
  const count = rows.filter((row) => row.checked).length;
  allRows.checked = count === rows.length;
  allRows.indeterminate = count > 0 && !allRows.checked;
  if (allMatches && !allRows.checked) allMatches.checked = false;
  bar.querySelector("[role=status]")?.replaceChildren(count && !allMatches?.checked ? `${count} selected` : "");
  for (const button of bar.querySelectorAll("[data-opens]")) button.toggleAttribute("disabled", count === 0);
}

document.addEventListener("change", ({ target }) => updateSelection(target));
updateSelection(null);
