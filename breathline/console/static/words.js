// Numbers and codes in plain words.

const LOW_BATTERY_PCT = 20;
const LINKS = { up: "Linked", connecting: "Connecting", down: "Link lost", ended: "Ended" };

// A code is any text, such as "constructor".
export const lookUp = (words, code) => (Object.hasOwn(words, code) ? words[code] : null);

export const linkInWords = (link) => lookUp(LINKS, link) ?? "–";

export const isLow = (pct) => Number.isFinite(pct) && pct <= LOW_BATTERY_PCT;

export const battery = (pct) =>
  Number.isFinite(pct) ? `${Math.round(pct)}%${isLow(pct) ? " low" : ""}` : "–";

const two = (number) => String(number).padStart(2, "0");

export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [h, m, s] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  return h ? `${h}:${two(m)}:${two(s)}` : `${m}:${two(s)}`;
}

// In a sentence, where "2:05" might be taken for a time of day.
export function length(seconds) {
  const whole = Math.max(1, Math.round(seconds));
  const [m, s] = [Math.floor(whole / 60), whole % 60];
  return [m && `${m} min`, s && `${s} s`].filter(Boolean).join(" ");
}

// UTC seconds as this device's time of day.
export function clock(time, withSeconds = true) {
  const date = new Date(time * 1000);
  const parts = [date.getHours(), date.getMinutes(), date.getSeconds()];
  return parts
    .slice(0, withSeconds ? 3 : 2)
    .map(two)
    .join(":");
}

export const plain = (code) => String(code).replaceAll("_", " ");

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function whom(names, everyone) {
  if (everyone && names.length > 1) return "everyone";
  return names.length > 3 ? count(names.length, "subject") : names.join(", ");
}
