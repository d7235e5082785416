// One subject's own view: waveforms, the derived breathing signal, its spectrum and trends.

import { COLOURS, draw, emptyStretches, rangeOf, ticks } from "./chart.js";
import { byId, element, setList, setText } from "./dom.js";
import { markerMarks } from "./flags.js";
import { showLog } from "./log.js";
import { memoryInWords } from "./memory.js";
import { isStale, state, trendOf } from "./state.js";
import { hasValues, reason, Tile, TREND_GAP_S } from "./tile.js";
import { drawWaves } from "./waves.js";
import { capital, clock, count, plain } from "./words.js";

const WAVE_S = 8;
const TIME_STEPS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200];
const KINDS = {
  ppg: ["PPG", COLOURS.pulse],
  ecg: ["ECG", COLOURS.heart],
  resp: ["Chest band", COLOURS.breathing],
  abp: ["Pressure", COLOURS.temperature],
  acc: ["Movement", COLOURS.ink, COLOURS.breathing, COLOURS.temperature],
  other: ["Other", COLOURS.ink],
};
const TRENDS = [
  ["resp_rate_bpm", "Breathing", "/min", COLOURS.breathing, 8],
  ["heart_rate_bpm", "Heart", "bpm", COLOURS.heart, 20],
  ["spo2_pct", "SpO₂", "%", COLOURS.spo2, 6],
  ["temperature_c", "Skin", "°C", COLOURS.temperature, 1],
  ["core_temperature_c", "Core", "°C", COLOURS.heart, 1],
  ["snr_db", "SNR", "dB", COLOURS.pulse, 10],
];
const SOURCES = new Map([
  ["ppg", "PPG"],
  ["ecg", "ECG"],
  ["intervals", "beat intervals"],
  ["acc", "chest movement"],
]);

let tile = null;

function strip([title, detail]) {
  const canvas = element("canvas", { role: "img", ariaLabel: title });
  const heading = element("h3", {}, title, element("small", {}, detail));
  return element("div", { className: "strip" }, heading, canvas);
}

// The axes of an accelerometer share a strip; every other channel has its own.
function waveGroups(subject) {
  const waves = [...subject.waves.values()].sort((a, b) => a.name.localeCompare(b.name));
  return Object.keys(KINDS).flatMap((kind) => {
    const ofKind = waves.filter((wave) => wave.kind === kind);
    return kind === "acc" && ofKind.length ? [ofKind] : ofKind.map((wave) => [wave]);
  });
}

export function updateSubject(subject, key) {
  if (tile?.name !== subject.name) {
    tile = new Tile(subject.name);
    byId("subject-tile").replaceChildren(tile.node);
  }
  tile.update(subject, key);
  byId("subject").classList.toggle("stale", isStale(subject));
  setList(byId("pack"), packFacts(subject), ([name, fact]) => [
    element("dt", {}, name),
    element("dd", {}, fact),
  ]);
  showLog(byId("subject-log"), [subject]);
}

export function drawSubjectWaves(subject) {
  const groups = waveGroups(subject);
  const titles = groups.map(([{ kind, name }]) => [
    KINDS[kind][0],
    kind === "acc" ? "x, y, z" : name === kind ? "" : name,
  ]);
  setList(byId("waves"), titles, strip);
  byId("waves")
    .querySelectorAll("canvas")
    .forEach((canvas, i) => {
      drawWaves(canvas, subject, groups[i], KINDS[groups[i][0].kind].slice(1), WAVE_S);
    });
  tile.drawPulse(subject);
}

export function drawSubjectCharts(subject) {
  tile.drawTrends(subject);
  drawBreathing(subject);
  const end = subject.now ?? 0;
  const first = Math.min((subject.trend[0]?.[0] ?? end) - 30, end - 120);
  const x = [Math.max(end - Number(byId("range").value), first), end];
  const shown = TRENDS.filter(([column], i) => !i || hasValues(subject, column));
  const marks = markerMarks(subject);
  const xTicks = (width) => ticks(x, width / 80, TIME_STEPS_S).map((t) => [t, clock(t, false)]);
  setList(
    byId("trends"),
    shown.map(([, title, unit]) => [title, unit]),
    strip,
  );
  byId("trends")
    .querySelectorAll("canvas")
    .forEach((canvas, i) => {
      const [column, , , colour, least] = shown[i];
      const trend = trendOf(subject, column);
      draw(canvas, {
        x,
        y: rangeOf(
          trend.y.filter((_, at) => trend.x[at] >= x[0]),
          least,
        ),
        lines: [{ ...trend, colour, gap: TREND_GAP_S }],
        hatched: emptyStretches(trend),
        marks: i ? marks.map((mark) => ({ ...mark, text: "" })) : marks,
        axis: true,
        xTicks: i === shown.length - 1 ? xTicks : null,
      });
    });
}

function drawBreathing({ notes, vitals }) {
  const rate = vitals?.resp_rate_bpm ?? null;
  const why = vitals?.resp_status && rate === null ? `withheld: ${reason(vitals.resp_status)}` : "";
  const colour = rate === null ? COLOURS.faint : COLOURS.breathing;
  const empty = { x: [0, 1], y: null, note: vitals ? "None for this window" : "Comes after 30 s" };
  setText(byId("derived-note"), why || "derived, last window");

  if (notes?.waveform) {
    const { rate_hz, values } = notes.waveform;
    const x = [-values.length / rate_hz, 0];
    draw(byId("derived"), {
      x,
      y: rangeOf(values, 1e-12),
      lines: [{ x: values.map((_, i) => x[0] + i / rate_hz), y: values, colour }],
      xTicks: (width) => ticks(x, width / 70).map((s) => [s, `${s} s`]),
    });
  } else draw(byId("derived"), empty);

  if (notes?.spectrum) {
    const { rates_bpm, power } = notes.spectrum;
    const x = [rates_bpm[0], rates_bpm.at(-1)];
    draw(byId("spectrum"), {
      x,
      y: [0, Math.max(...power) || 1],
      lines: [{ x: rates_bpm, y: power, colour, fill: true }],
      marks: rate === null ? [] : [{ start: rate, end: null, text: `${rate.toFixed(1)}/min` }],
      xTicks: (width) => ticks(x, width / 45).map((bpm) => [bpm, String(bpm)]),
    });
  } else draw(byId("spectrum"), empty);
}

function sources(joined) {
  const names = (joined ?? "").split("+").filter(Boolean);
  return names.map((name) => SOURCES.get(name) ?? name).join(", ");
}

function packFacts({ name, pack, vitals, heart, max_heart_rate_bpm }) {
  const irregular = vitals?.hrv_status === "irregular";
  const given = (value, digits, unit) =>
    Number.isFinite(value) ? value.toFixed(digits) + unit : "";
  const devices = pack.devices.map((device) => [
    device.profile ?? "Device",
    [
      device.address,
      device.link,
      device.reconnects && count(device.reconnects, "reconnect"),
      device.detail,
      memoryInWords(device),
    ]
      .filter(Boolean)
      .join(" · "),
  ]);
  const rates = Object.entries(pack.channels)
    .filter(([, { rate_hz }]) => rate_hz > 1)
    .map(
      ([channel, rate]) =>
        `${channel}\u00a0${given(rate.measured_rate_hz ?? rate.rate_hz, 0, "\u00a0Hz")}`,
    );
  return [
    ...devices,
    ["Gateway", pack.gateway],
    ["Channels", rates.join(", ")],
    ["Samples lost", given(pack.loss_pct, 1, "%")],
    ["Samples saved", state.recorder.subjects?.[name]?.samples?.toLocaleString("en")],
    [
      "Unconfirmed",
      Number.isFinite(pack.outbox_messages) && count(pack.outbox_messages, "message"),
    ],
    ["Breathing from", sources(vitals?.resp_source)],
    ["Max heart rate", given(max_heart_rate_bpm, 0, " bpm")],
    ["SNR", given(vitals?.snr_db, 1, " dB")],
    ["Chest band", given(vitals?.band_rate_bpm, 1, "/min")],
    ["HRV (RMSSD)", given(vitals?.rmssd_ms, 0, " ms") || (irregular && "Heartbeat too irregular")],
    ["ECG", heart?.ecg_state && capital(plain(heart.ecg_state))],
    ["Pulse wave", heart?.ppg_state && capital(plain(heart.ppg_state))],
  ].filter(([, fact]) => fact);
}
