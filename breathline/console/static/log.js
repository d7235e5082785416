// Markers and alerts as a list, newest first but for open alerts and unseen grave ones, which lead.
// A marker for several subjects is one line.

import { acknowledge } from "./alerts.js";
import { element, icon, setList } from "./dom.js";
import { endSpan, OURS } from "./markers.js";
import { byUrgency, episodes, isEveryone, isUnseenGrave } from "./state.js";
import { capital, clock, duration, whom } from "./words.js";

const SHOWN = 200;
const KINDS = ["marker", "alert", "roster", "clock"];

export function showLog(list, subjects) {
  const lines = new Map();
  for (const subject of subjects) {
    for (const episode of KINDS.flatMap((kind) => episodes(subject, kind))) {
      const { kind, key, text, start, cut_short } = episode;
      // Other sources may give one key to different moments of different subjects.
      const moment = key.startsWith(OURS) ? "" : Math.round(start);
      const shared = key && ["marker", "clock"].includes(kind);
      const id = shared ? `${moment} ${cut_short} ${key} ${text}` : Symbol();
      if (!lines.has(id)) lines.set(id, { ...episode, names: [] });
      lines.get(id).names.push(subject.name);
    }
  }
  const all = [...lines.values()];
  const leads = (line) => line.kind === "alert" && (line.open || isUnseenGrave(line));
  const newest = all.filter((line) => !leads(line)).sort((a, b) => b.start - a.start);
  const shown = [...all.filter(leads).sort(byUrgency), ...newest.slice(0, SHOWN)];
  setList(list, shown, (line) => entry(line, subjects.length > 1));
}

function entry(line, withNames) {
  const { kind, key, text, start, end, open, names, acknowledged, severity, cut_short } = line;
  const isAlert = kind === "alert";
  const facts = [
    withNames && whom(names, isEveryone(names)),
    severity,
    open ? "ongoing" : end !== null && duration(end - start),
    cut_short && "cut short by signing out",
    acknowledged && "acknowledged",
  ];
  const button = (name, onclick) => element("button", { onclick }, name);
  return element(
    "li",
    { className: `${kind} ${isAlert && (open || isUnseenGrave(line)) ? severity : ""}` },
    element("time", {}, clock(start)),
    icon({ alert: "warn", roster: "link", clock: "warn" }[kind] ?? (open || end !== null ? "span" : "flag")),
    element(
      "span",
      {},
      kind === "marker" ? text : capital(text),
      element("small", {}, facts.filter(Boolean).join(" · ")),
    ),
    isAlert &&
      !acknowledged &&
      button("Acknowledge", () => acknowledge({ subject: names[0], key })),
    !isAlert && open && key && button("End", () => endSpan(line)),
  );
}
