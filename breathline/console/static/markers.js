// Making markers. One that cannot be sent yet waits here, and keeps its moment.

import { byId, element, icon, newId, setList, setOptions, setText, toast } from "./dom.js";
import { ask } from "./link.js";
import { episodes, isEveryone, signedIn, state, subjects, whoOptions } from "./state.js";
import { count, duration, whom } from "./words.js";

export const OURS = "console-"; // tells spans begun in a console from those of other sources
const RETRY_MS = 2000;
const PROMPT_S = 1; // a marker sent later than this says how long ago it was made

const waiting = [];
let sending = false;

const label = (fallback) => byId("label").value.trim() || fallback;
export const chosen = () => byId("who").value || null;

// `at` is by Date.now(), which unlike performance.now() goes on while a tablet sleeps.
export function send(marker, done, at = Date.now()) {
  waiting.push({ marker: { id: OURS + newId(), ...marker }, done, at });
  flush();
}

async function flush() {
  if (sending) return;
  sending = true;
  while (waiting.length) {
    const { marker, done, at } = waiting[0];
    const ago = (Date.now() - at) / 1000;
    const timed = ago > PROMPT_S ? { ...marker, ago_s: ago } : marker;
    const { failure, unsaved } = await ask("markers", timed);
    // What waits when the day ends must not go to the next day's recording.
    if (failure && !failure.final && !state.ending) {
      toast(
        `${failure.error} ${count(waiting.length, "marker")} waiting; keep this page open.`,
        true,
      );
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
      continue;
    }
    waiting.shift();
    if (failure) toast(`Not saved. ${failure.error}`, true);
    else {
      const where = unsaved ? ". It is in memory until the disk takes it." : "";
      toast(`${done} “${marker.text}” for ${marker.subject ?? "everyone"}${where}`, unsaved);
    }
  }
  sending = false;
}

export const hasWaitingMarkers = () => waiting.length > 0;

export function markInstant(subject) {
  send({ text: label("marker"), subject }, "Marked");
}

// Spans begun in a console and not ended, counting what has not reached the recorder yet.
function openSpans() {
  const spans = new Map();
  for (const subject of subjects()) {
    for (const { key, text, start, open } of episodes(subject, "marker")) {
      if (!open || !key.startsWith(OURS)) continue;
      if (!spans.has(key)) spans.set(key, { key, text, names: [], seconds: 0 });
      const span = spans.get(key);
      span.names.push(subject.name);
      span.seconds = Math.max(span.seconds, subject.now - start); // some may have joined late
    }
  }
  for (const { marker, at } of waiting) {
    const names = marker.subject ? [marker.subject] : signedIn().map(({ name }) => name);
    const span = { key: marker.id, text: marker.text, names, seconds: (Date.now() - at) / 1000 };
    if (marker.state === "start") spans.set(marker.id, span);
    if (marker.state === "end") spans.delete(marker.id);
  }
  return [...spans.values()];
}

function spanOf(subject) {
  const fits = ({ names }) =>
    subject
      ? names.length === 1 && names[0] === subject
      : names.length > 1 || signedIn().length === 1;
  return openSpans().findLast(fits);
}

export function endSpan({ key, text, names }) {
  const everyone = names.length > 1 && isEveryone(names);
  for (const subject of everyone ? [null] : names) {
    send({ id: key, text, subject, state: "end" }, "Ended");
  }
}

export function toggleSpan(subject) {
  const span = spanOf(subject);
  if (span) endSpan(span);
  else send({ text: label("span"), subject, state: "start" }, "Started");
}

export function updateMarkers() {
  setOptions(byId("who"), whoOptions());
  setText(byId("span").querySelector("span"), spanOf(chosen()) ? "End span" : "Start span");
  const used = subjects().flatMap((subject) => episodes(subject, "marker").map(({ text }) => text));
  setList(byId("labels"), [...new Set(used)].slice(-30), (text) => new Option(text));
  const spans = openSpans();
  setList(
    byId("spans"),
    spans.map(({ key, text, names }) => ({ key, text, names })),
    (span) =>
      element(
        "li",
        {},
        icon("span"),
        element("span", {}, `${span.text} · ${whom(span.names, isEveryone(span.names))}`),
        element("time"),
        element("button", { type: "button", onclick: () => endSpan(span) }, "End"),
      ),
  );
  byId("spans")
    .querySelectorAll("time")
    .forEach((node, i) => setText(node, duration(spans[i].seconds)));
}

byId("marking").onsubmit = (event) => {
  event.preventDefault();
  markInstant(chosen());
  byId("label").blur();
};
byId("span").onclick = () => toggleSpan(chosen());
addEventListener("beforeunload", (event) => waiting.length && event.preventDefault());
