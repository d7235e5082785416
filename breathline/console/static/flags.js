// What a tile and a row both say of someone, beside their numbers.

import {
  byUrgency,
  episodes,
  isSignedOut,
  isStale,
  isUnseenGrave,
  silence,
  state,
} from "./state.js";
import { duration } from "./words.js";

// Those that are open, and grave ones that have ended unseen; the most urgent first.
export const alertsOf = (subject) =>
  episodes(subject, "alert")
    .filter((alert) => alert.open || isUnseenGrave(alert))
    .sort(byUrgency);

export function alertInWords({ text, open, acknowledged }) {
  const brief = text.replace(/ \(limit .*\)$/, "");
  return open ? (acknowledged ? `Seen: ${brief}` : brief) : `Ended: ${brief}`;
}

export const adviceFor = (subject) => (!isStale(subject, "heart") && subject.heart?.advice) || "";

export const isSimulated = ({ simulated, pack }) =>
  Boolean(simulated) || pack.devices.some(({ profile }) => profile === "simulated");

export function markerMarks(subject) {
  return episodes(subject, "marker").map((m) => ({ ...m, end: m.open ? subject.now : m.end }));
}

export function doing(subject) {
  const during = ({ start, end }) => end !== null && start <= subject.now && subject.now <= end;
  return markerMarks(subject).findLast(during)?.text ?? "";
}

export function silenceInWords(subject) {
  const silent = silence(subject);
  if (isSignedOut(subject)) return "Signed out";
  if (subject.pack.link === "ended" || state.ending?.finished) return "Recording ended";
  if (silent !== null) return `Stale: no data for ${duration(silent)}`;
  return subject.pack.devices.find(({ detail }) => detail)?.detail ?? "No data yet";
}
