// What devices have stored, and how far a fetch has come. A `pack` may be a roster's wearer too.

import { setText } from "./dom.js";
import { state } from "./state.js";
import { length, lookUp } from "./words.js";

const THEN = {
  add: "Then it is replaced.",
  remove: "Then it can come off.",
  move: "Then the pack is handed on.",
  stop: "Then their day ends.",
};
const WORTH_A_WORD_S = 1;

export const storing = (pack) => pack.devices.filter(({ memory }) => memory);

const isFetching = ({ memory }) => memory?.state === "fetching";
const isAwaited = (device) => isFetching(device) && !device.memory.unasked;
const runs = (pack) => pack.link !== "ended" && !state.ending?.finished;

// Whether a fetch is under way that somebody asked for. A pack may also resend by itself.
export const isBeingRead = (pack) => runs(pack) && pack.devices.some(isAwaited);

// Of the device that lacks most, since their gaps mostly coincide.
export const missing = (devices) =>
  Math.max(0, ...devices.map(({ memory }) => memory?.missing_s ?? 0));

// Of the slowest device, in per cent; null if one of them cannot tell.
function done(devices) {
  const all = devices.filter(isFetching).map(({ memory }) => memory.done_pct);
  return all.length && all.every(Number.isFinite) ? Math.floor(Math.min(...all)) : null;
}

const withShare = (word, pct) => (pct === null ? word : `${word} ${pct}%`);

const isAway = (pack) => pack.devices.some((device) => isAwaited(device) && device.link !== "up");

export const shareRead = (name, pack) =>
  isAway(pack) ? `${name} (no link now)` : withShare(name, done(pack.devices));

// A few words for a tile or a row: {text, pct, loud}, or null.
export function memoryNote(pack) {
  if (!runs(pack)) return null;
  const [pct, lacks] = [done(pack.devices), missing(pack.devices)];
  if (isBeingRead(pack)) {
    const text = isAway(pack)
      ? "Fetch waits: strap on, and come near"
      : `${withShare("Fetching", pct)}: keep the strap on`;
    return { text, pct, loud: true };
  }
  if (pack.devices.some(isFetching)) return { text: withShare("Resending", pct), pct, loud: false };
  if (lacks < WORTH_A_WORD_S) return null;
  return { text: `${length(lacks)} to fetch`, pct: null, loud: false };
}

export function showNote(node, note) {
  node.hidden = !note;
  setText(node, note?.text ?? "");
  node.classList.toggle("loud", Boolean(note?.loud));
  node.style.setProperty("--done", `${note?.pct ?? 0}%`);
}

export const whatFollows = (pack) => (isBeingRead(pack) && lookUp(THEN, pack.after_fetch)) || "";

export function memoryInWords(device) {
  const { memory } = device;
  if (!memory) return "";
  const now = isFetching(device)
    ? withShare(memory.unasked ? "resending" : "being read", done([device]))
    : memory.state === "recording"
      ? "recording"
      : "not recording";
  const lacks = memory.missing_s ? `${length(memory.missing_s)} missing` : "nothing missing";
  return `Memory: ${now}, ${lacks}. ${memory.detail}`.trim();
}
