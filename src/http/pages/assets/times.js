// Shows times in the browser's zone.

/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60]];
const relative = new Intl.RelativeTimeFormat("en");
const zoned = new Intl.DateTimeFormat("en", { timeZoneName: "short" });

/** @param {Date} at */
const zoneOf = (at) => zoned.formatToParts(at).find(({ type }) => type === "timeZoneName")?.value ?? "";

/**
 * The local date and time, as in `2027-01-15T14:05:09`.
 * @param {Date} at
 */
const local = (at) => new Date(at.getTime() - at.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);

for (const time of document.querySelectorAll("time")) {
  const at = new Date(time.dateTime);
  const seconds = (at.getTime() - Date.now()) / 1000;
  const unit = UNITS.find(([, length]) => Math.abs(seconds) >= length * 0.99);
  time.title = `${local(at).replace("T", " ")} ${zoneOf(at)}`;
  if (time.hasAttribute("data-exact")) [time.textContent, time.title] = [time.title, time.dateTime];
  else if (Math.abs(seconds) > 45 * 86_400) time.textContent = at.toLocaleDateString("en", { dateStyle: "medium" });
  else if (unit) time.textContent = relative.format(Math.round(seconds / unit[1]), unit[0]);
  else time.textContent = seconds > 5 ? "within a minute" : "just now";
}

for (const input of document.querySelectorAll("input")) {
  if (input.dataset.millis) input.value = local(new Date(Number(input.dataset.millis))).slice(0, 16);
}

for (const label of document.querySelectorAll("[data-zone]")) label.textContent = zoneOf(new Date());
