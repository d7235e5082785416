// The compact view: a row a person, by name, alert or effort.

import { byId, element, icon, setText } from "./dom.js";
import { adviceFor, alertInWords, alertsOf, doing, isSimulated, silenceInWords } from "./flags.js";
import { keyOf } from "./keys.js";
import { markInstant } from "./markers.js";
import { memoryNote } from "./memory.js";
import { byUrgency, isStale, state, tiled } from "./state.js";
import { battery, capital, isLow, lookUp, plain } from "./words.js";

const ZONE_EDGES_PCT = [50, 60, 70, 80, 90]; // as in the report
const MOST_TILES = 16; // that fit a laptop
const MOST_TILES_ON_A_PHONE = 2;
const PHONE_PX = 760;
const TWO_COLUMNS_PX = 1200;
const RESORT_MS = 5000; // effort changes all the time, and rows must keep still to be read
const BEYOND = { too_fast: "Fast", too_slow: "Slow", too_low: "Low" };
const WITHHELD = {
  gap: "Gaps",
  no_signal: "None",
  motion: "Moving",
  low_snr: "Noisy",
  no_rhythm: "Unclear",
  uncalibrated: "Uncal.",
};
const HEADS = [
  ["name", "Name"],
  ["heart", "Heart"],
  ["effort", "Effort"],
  ["breathing", "Breath"],
  ["spo2", "SpO₂"],
  ["temperature", "°C"],
  ["alert", "Alert"],
];

const rows = new Map();
let order = localStorage.getItem("order") ?? "name";
let chosen = localStorage.getItem("view");
let placed = { names: [], layout: "", at: -Infinity };

export function squadIsShown() {
  const most = innerWidth <= PHONE_PX ? MOST_TILES_ON_A_PHONE : MOST_TILES;
  return chosen ? chosen === "list" : tiled().length > most;
}

export function toggleView() {
  localStorage.setItem("view", (chosen = squadIsShown() ? "tiles" : "list"));
}

const heartTable = (subject) => (subject.heart ? "heart" : "vitals");

// The heart rate, and its share of their maximum in per cent. Either is null if it is not known.
function effortOf(subject) {
  const table = heartTable(subject);
  if (isStale(subject, table) || !subject[table]) return [null, null];
  const { heart_rate_bpm: bpm, heart_status } = subject[table];
  if (heart_status === "too_fast") return [Infinity, Infinity];
  if (!Number.isFinite(bpm)) return [null, null];
  const max = subject.max_heart_rate_bpm;
  return [bpm, max ? (100 * bpm) / max : null];
}

const descending = (a, b) => (a === b ? 0 : (b ?? -1) > (a ?? -1) ? 1 : -1);

const ORDERS = {
  name: () => 0,
  effort(...both) {
    const [a, b] = both.map(effortOf);
    return descending(a[1], b[1]) || descending(a[0], b[0]);
  },
  alert(...both) {
    const [a, b] = both.map((subject) => alertsOf(subject)[0]);
    if (a && b) return byUrgency(a, b);
    return Boolean(b) - Boolean(a) || isStale(both[1]) - isStale(both[0]);
  },
};

function newRow(name) {
  const parts = Object.fromEntries(
    HEADS.map(([part]) => [part, element("span", { className: part, role: "cell" })]),
  );
  const key = element("kbd");
  const label = element("small", { className: "simulated" }, "Simulated");
  const link = element("a", { href: `#subject=${encodeURIComponent(name)}` }, name);
  parts.name.append(key, element("span", {}, link, " ", label));
  const onclick = () => markInstant(name);
  const mark = element("button", { ariaLabel: `Mark ${name}`, onclick }, icon("flag"));
  const node = element("div", { className: "person", role: "row" }, ...Object.values(parts), mark);
  node.dataset.subject = name;
  return { node, key, label, ...parts };
}

function showValue(cell, subject, table, column, statusColumn, kind, digits = 0) {
  const { [column]: value, [statusColumn]: status } = subject[table] ?? {};
  const given = Number.isFinite(value);
  const beyond = !given && lookUp(BEYOND, status);
  // "No signal" from a sensor that was never worn is no fault, so it is left blank.
  const unworn = status === "no_signal" && kind && !subject.kinds?.includes(kind);
  const withheld = !given && !beyond && !unworn && Boolean(status) && status !== "ok";
  const word = withheld && (lookUp(WITHHELD, status) ?? capital(plain(status)));
  setText(cell, given ? value.toFixed(digits) : beyond || word || "–");
  cell.title = given || !status ? "" : (lookUp(state.config.reasons, status) ?? "");
  cell.classList.toggle("withheld", withheld);
  cell.classList.toggle("beyond", Boolean(beyond));
  cell.classList.toggle("old", isStale(subject, table) && (given || Boolean(beyond)));
}

function showState(row, subject) {
  const alerts = alertsOf(subject);
  const charge = subject.pack.battery_pct ?? subject.battery_pct;
  const troubles = [
    alerts.length && alertInWords(alerts[0]) + (alerts.length > 1 ? ` +${alerts.length - 1}` : ""),
    isStale(subject) && silenceInWords(subject),
    !alerts.length && adviceFor(subject),
    !alerts.length && isLow(charge) && `Battery ${battery(charge)}`,
  ].filter(Boolean);
  const note = state.online ? memoryNote(subject.pack) : null;
  const urgent = [...troubles, note?.loud && note.text].filter(Boolean);
  const words = urgent.length ? urgent : [doing(subject), note?.text].filter(Boolean);
  setText(row.alert, words.join(" · "));
  row.alert.classList.toggle("reading", !troubles.length && Boolean(note?.loud));
  row.alert.classList.toggle("trouble", troubles.length > 0);
  row.node.dataset.severity = alerts[0]?.severity ?? "";
}

function showRow(row, subject) {
  setText(row.key, String(keyOf(subject.name) ?? ""));
  row.label.hidden = !isSimulated(subject);
  showValue(row.heart, subject, heartTable(subject), "heart_rate_bpm", "heart_status");
  showValue(row.breathing, subject, "vitals", "resp_rate_bpm", "resp_status");
  showValue(row.spo2, subject, "vitals", "spo2_pct", "spo2_status", "spo2");
  const { spo2_pct, spo2_status } = subject.vitals ?? {};
  row.spo2.classList.toggle("uncalibrated", spo2_status === "uncalibrated" && spo2_pct !== null);
  const core = Number.isFinite(subject.vitals?.core_temperature_c) ? "core_" : "";
  const columns = [`${core}temperature_c`, `${core}temperature_status`];
  showValue(row.temperature, subject, "vitals", ...columns, "temperature", 1);
  row.temperature.classList.toggle("core", Boolean(core));
  const [, pct] = effortOf(subject);
  setText(row.effort, pct === null ? "–" : pct === Infinity ? "Max" : `${Math.round(pct)}%`);
  row.effort.dataset.zone = pct === null ? "" : ZONE_EDGES_PCT.filter((edge) => pct >= edge).length;
  showState(row, subject);
}

function heading() {
  const head = ([part, text]) => {
    const cell = element("span", { className: part, role: "columnheader" });
    const onclick = () => {
      localStorage.setItem("order", (order = part));
      updateSquad();
    };
    const ariaPressed = String(order === part);
    const button = { onclick, ariaPressed, ariaLabel: `Sort by ${part}` };
    cell.append(Object.hasOwn(ORDERS, part) ? element("button", button, text) : text);
    return cell;
  };
  return element("div", { className: "heads", role: "row" }, ...HEADS.map(head));
}

function place(people) {
  const names = people.toSorted(lookUp(ORDERS, order) ?? ORDERS.name).map(({ name }) => name);
  const columns = innerWidth >= TWO_COLUMNS_PX && names.length > MOST_TILES ? 2 : 1;
  const layout = JSON.stringify([order, columns, people.map(({ name }) => name)]);
  const settled = order === "effort" && performance.now() - placed.at < RESORT_MS;
  if (layout === placed.layout && (settled || names.every((name, i) => name === placed.names[i])))
    return;
  placed = { names, layout, at: performance.now() };
  const length = Math.ceil(names.length / columns);
  const column = (_, i) => {
    const own = names.slice(i * length, (i + 1) * length).map((name) => rows.get(name).node);
    return element("div", { className: "card", role: "table" }, heading(), ...own);
  };
  byId("squad").replaceChildren(...Array.from({ length: columns }, column));
}

export function updateSquad() {
  const people = tiled();
  for (const subject of people) {
    if (!rows.has(subject.name)) rows.set(subject.name, newRow(subject.name));
    showRow(rows.get(subject.name), subject);
  }
  place(people);
}
