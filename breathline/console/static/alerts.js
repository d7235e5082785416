// The strip. Grave alerts that nobody has acknowledged lead it, open or not. Then comes the gravest
// open alert, acknowledged or not, and then as many of the other unseen ones as there is room for.

import { byId, element, icon, setList, setText, toast } from "./dom.js";
import { post } from "./link.js";
import { updateSound } from "./sound.js";
import {
  byUrgency,
  episodes,
  isEveryone,
  isUnseenGrave,
  state,
  subjects,
  watchIsOver,
} from "./state.js";
import { capital, clock, count } from "./words.js";

const MAX_SHOWN = 40;
const ENTRY_PX = 400; // of the screen's width for each entry, unless unseen grave ones need more
const CROWD = 4; // so many with one alert share an entry
const READ_MS = 1000; // a key that is pressed sooner was meant for something else

let entries = [];
let shownAt = new Map();

const idOf = ({ start, key, subject }) => `${start} ${key} ${subject}`;
const unseen = (alerts) => alerts.filter(({ acknowledged }) => !acknowledged);

function current() {
  return subjects()
    .flatMap((subject) =>
      episodes(subject, "alert")
        .filter(({ open, acknowledged }) => open || !acknowledged)
        .map((alert) => ({ ...alert, subject: subject.name })),
    )
    .sort(byUrgency);
}

function gathered(alerts) {
  const kindOf = ({ key, text, open, acknowledged }) => `${open} ${acknowledged} ${key} ${text}`;
  const kinds = new Map();
  for (const alert of alerts) {
    if (!kinds.has(kindOf(alert))) kinds.set(kindOf(alert), []);
    kinds.get(kindOf(alert)).push(alert);
  }
  return alerts.flatMap((alert) => {
    const alike = kinds.get(kindOf(alert));
    if (alike.length < CROWD) return [[alert]];
    return alike[0] === alert ? [alike] : [];
  });
}

export async function acknowledge({ subject, key }) {
  const failure = await post("alerts/acknowledge", { subject, key });
  if (failure) toast(`Not acknowledged. ${failure.error}`, true);
}

function inView() {
  const list = byId("alerts").querySelector("ul");
  const { top, bottom } = list.getBoundingClientRect();
  return entries.flatMap((alike, i) => {
    const box = list.children[i].getBoundingClientRect();
    return box.top >= top - 1 && box.bottom <= bottom + 1 ? alike : [];
  });
}

// A grave alert is acknowledged only where it could be read.
export function acknowledgeAll() {
  const visible = inView().map(idOf);
  const read = (id) => visible.includes(id) && performance.now() - shownAt.get(id) >= READ_MS;
  const alerts = unseen(current());
  const left = alerts.filter((alert) => isUnseenGrave(alert) && !read(idOf(alert)));
  alerts.filter((alert) => !left.includes(alert)).forEach(acknowledge);
  if (left.length) toast(`${count(left.length, "grave alert")} left to read.`, true);
}

function entry(alike) {
  const [{ text, start, open, severity, acknowledged, cut_short }] = alike;
  const names = alike.map(({ subject }) => subject);
  const link = (name) => element("a", { href: `#subject=${encodeURIComponent(name)}` }, name);
  const who = names.length > 1 && isEveryone(names) ? ["Everyone"] : names.map(link);
  return element(
    "li",
    { className: open || severity === "grave" ? severity : "over" },
    icon("warn"),
    element(
      "p",
      {},
      element("b", {}, ...who.flatMap((name, i) => [i && ", ", name])),
      " ",
      element("span", {}, capital(text)),
      " ",
      element("time", {}, clock(start)),
      !open && element("em", {}, cut_short ? " open at sign-out" : " ended"),
    ),
    acknowledged
      ? element("em", {}, "seen")
      : element("button", { onclick: () => alike.forEach(acknowledge) }, "Acknowledge"),
  );
}

function showStrip(alerts) {
  const strip = byId("alerts");
  const gravest = alerts.find(({ open }) => open);
  const wanted = gathered(alerts.filter((alert) => alert === gravest || !alert.acknowledged));
  const needed = wanted.findLastIndex((all) => isUnseenGrave(all[0]) || all.includes(gravest));
  const room = Math.max(needed + 1, Math.floor(innerWidth / ENTRY_PX), 2);
  entries = wanted.slice(0, Math.min(room, MAX_SHOWN));
  const shown = entries.flat().map(idOf);
  shownAt = new Map(shown.map((id) => [id, shownAt.get(id) ?? performance.now()]));

  strip.hidden = !alerts.length;
  const list = strip.querySelector("ul");
  setList(list, entries, entry);
  strip.className = list.firstElementChild?.className ?? "";
  const visible = new Set(inView());
  const rest = alerts.filter((alert) => !visible.has(alert));
  const grave = rest.filter(isUnseenGrave).length;
  byId("more-alerts").hidden = !rest.length;
  setText(byId("more-alerts"), `+${rest.length} more${grave ? ` (${grave} grave)` : ""}`);
  byId("acknowledge-all").hidden = !unseen(alerts).length || watchIsOver();
}

// `trouble` is a fault of the recording itself: {id, severity}.
export function updateAlerts(trouble) {
  const alerts = current();
  showStrip(alerts);
  document.title = `${alerts.length ? `(${alerts.length}) ` : ""}Breathline ${state.site}`;

  // Nothing can be acknowledged without a connection, so then only a grave alert is repeated.
  const sounding = alerts.map((alert) => ({
    ...alert,
    id: idOf(alert),
    open: isUnseenGrave(alert) || (alert.open && (state.online || alert.severity === "grave")),
  }));
  if (trouble) {
    const at = alerts[0]?.severity === "grave" ? 1 : 0;
    sounding.splice(at, 0, { ...trouble, open: state.online });
  }
  updateSound(watchIsOver() ? [] : sounding);
}

byId("acknowledge-all").onclick = acknowledgeAll;
