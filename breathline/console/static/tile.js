// One subject at a glance.

import { COLOURS, draw, emptyStretches, rangeOf } from "./chart.js";
import { byId, setText } from "./dom.js";
import { adviceFor, alertInWords, alertsOf, doing, isSimulated, silenceInWords } from "./flags.js";
import { markInstant } from "./markers.js";
import { memoryNote, showNote } from "./memory.js";
import { isStale, state, trendOf } from "./state.js";
import { drawWaves } from "./waves.js";
import { battery, capital, duration, isLow, linkInWords, lookUp, plain } from "./words.js";

export const TREND_GAP_S = 45;
const TREND_S = 600;
const PULSE_S = 6;
const GOOD_SNR_DB = 12;
const LOSS_PCT = 2;
// For the small readings, which have room for one word.
const BRIEFLY = { gap: "Gaps", motion: "Moving", low_snr: "Noisy", error: "Failed" };
const BEYOND = {
  too_fast: "Too fast to measure",
  too_slow: "Too slow to measure",
  too_low: "Too low",
};

export const reason = (status) => lookUp(state.config.reasons, status) ?? plain(status);

export class Tile {
  constructor(name) {
    this.name = name;
    this.node = byId("tile").content.firstElementChild.cloneNode(true);
    this.node.dataset.subject = name;
    const parts = [...this.node.querySelectorAll("[data-part]")];
    this.parts = Object.fromEntries(parts.map((node) => [node.dataset.part, node]));
    const href = `#subject=${encodeURIComponent(name)}`;
    Object.assign(this.parts.name, { textContent: name, title: name, href });
    this.parts.mark.ariaLabel = this.parts.mark.title = `Mark ${name}`;
    this.parts.mark.onclick = () => markInstant(name);
  }

  update(subject, key) {
    const { parts } = this;
    const { vitals } = subject;
    const heart = subject.heart ? "heart" : "vitals";
    const core = hasCore(subject);
    const uncalibrated = vitals?.spo2_status === "uncalibrated";
    parts.key.hidden = !key;
    setText(parts.key, String(key));
    setText(parts.doing, doing(subject));
    // "No signal" from a sensor that was never worn is no fault, so it is left blank.
    const show = (part, table, value, status, unit, digits = 0, worn = true) => {
      const row = subject[table];
      const why = row ? (worn || row[status] !== "no_signal") && row[status] : "starting";
      showValue(part, row?.[value], unit, digits, why, isStale(subject, table));
    };
    const reading = (part, name, column, unit, digits, worn) =>
      show(part, "vitals", column, `${name}_status`, unit, digits, worn);
    const wears = (kind) => subject.kinds?.includes(kind) ?? false;
    const skin = core ? hasValues(subject, "temperature_c") : wears("temperature");
    show(parts.breathing, "vitals", "resp_rate_bpm", "resp_status", "/min");
    show(parts.heart, heart, "heart_rate_bpm", "heart_status", "bpm");
    reading(parts.spo2, "spo2", "spo2_pct", uncalibrated ? "% uncal." : "%", 0, wears("spo2"));
    reading(parts.temperature, "temperature", "temperature_c", "°C", 1, skin);
    reading(parts.core, "core_temperature", "core_temperature_c", "°C", 1, core);
    reading(parts.posture, "posture", "posture", "", 0, wears("acc"));
    parts.core.hidden = !core;
    setText(parts.temperature.firstElementChild, core ? "Skin" : "Temp");

    const [rate, max] = [subject[heart]?.heart_rate_bpm, subject.max_heart_rate_bpm];
    const known = max && Number.isFinite(rate) && !isStale(subject, heart);
    setText(parts.effort, known ? `${Math.round((100 * rate) / max)}% of max` : "");
    parts.effort.title = known ? `Maximum: ${Math.round(max)} bpm` : "";
    this.showHealth(subject);
    this.showFlags(subject);
    showNote(parts.memory, state.online ? memoryNote(subject.pack) : null);
  }

  showHealth(subject) {
    const { pack, vitals } = subject;
    const set = (part, text, bad, title) => {
      setText(part.lastElementChild, text);
      part.classList.toggle("bad", bad);
      part.title = title;
    };
    const [word, poor] = isStale(subject, "vitals") ? ["–", false] : quality(vitals);
    const snr = Number.isFinite(vitals?.snr_db) ? `: SNR ${vitals.snr_db.toFixed(0)} dB` : "";
    set(this.parts.quality, word, poor, `Signal quality${snr}`);

    const charge = pack.battery_pct ?? subject.battery_pct;
    set(this.parts.battery, battery(charge), isLow(charge), "Battery");

    const lossy = pack.link === "up" && pack.loss_pct >= LOSS_PCT;
    const unheard = pack.link === "up" && isStale(subject);
    let link = lossy ? `${Math.round(pack.loss_pct)}% lost` : linkInWords(pack.link);
    const lag = Math.max(0, ...pack.devices.map(({ lag_s }) => lag_s ?? 0));
    const late = pack.link === "up" && lag >= state.config.late_s;
    if (late) link = `${lag.toFixed(0)} s late`;
    if (unheard) link = state.online ? "Silent" : "Unknown";
    set(this.parts.link, link, lossy || late || unheard || pack.link === "down", "Link to the pack");

    const saved = state.recorder.subjects?.[this.name]?.durable_s ?? 0;
    set(this.parts.saved, `${duration(saved)} saved`, false, "Signal that is safe on disk");
  }

  showFlags(subject) {
    const { alert, silence: notice, simulated } = this.parts;
    const alerts = alertsOf(subject);
    const [first] = alerts;
    simulated.hidden = !isSimulated(subject);
    alert.hidden = !first;
    setText(alert.querySelector("span"), first ? alertInWords(first) : "");
    setText(alert.querySelector("b"), alerts.length > 1 ? `+${alerts.length - 1}` : "");
    alert.title = alerts.map((each) => each.text).join("\n");
    this.node.dataset.severity = first?.severity ?? "";
    this.node.classList.toggle(
      "alerting",
      alerts.some(({ acknowledged }) => !acknowledged),
    );

    const stale = isStale(subject);
    notice.hidden = !stale;
    setText(notice, stale ? silenceInWords(subject) : "");
    const advice = adviceFor(subject);
    this.parts.advice.hidden = !advice;
    setText(this.parts.advice, advice);
    this.node.classList.toggle("stale", stale);
  }

  drawTrends(subject) {
    const end = subject.now ?? 0;
    // A young recording fills the width, rather than huddling at the right.
    const start = Math.max(end - TREND_S, Math.min(subject.trend[0]?.[0] ?? end, end - 60));
    for (const [name, column, least] of [
      ["breathing", "resp_rate_bpm", 8],
      ["heart", "heart_rate_bpm", 20],
    ]) {
      const trend = trendOf(subject, column);
      draw(this.parts[name].querySelector("canvas"), {
        x: [start, end],
        y: rangeOf(
          trend.y.filter((_, i) => trend.x[i] >= start),
          least,
        ),
        lines: [{ ...trend, colour: COLOURS[name], gap: TREND_GAP_S }],
        hatched: emptyStretches(trend),
      });
    }
  }

  drawPulse(subject) {
    const waves = [...subject.waves.values()];
    const choices = ["ppg", "ecg", "resp"].flatMap((kind) => waves.filter((w) => w.kind === kind));
    const wave = subject.waves.get("ppg") ?? choices[0];
    drawWaves(this.parts.pulse, subject, wave ? [wave] : [], [COLOURS.pulse], PULSE_S);
  }
}

export const hasValues = (subject, column) => trendOf(subject, column).y.some(Number.isFinite);

function hasCore(subject) {
  const { core_temperature_c: value, core_temperature_status: status } = subject.vitals ?? {};
  const reported = Boolean(status) && !["no_signal", "error"].includes(status);
  return Number.isFinite(value) || reported || hasValues(subject, "core_temperature_c");
}

function showValue(part, value, unit, digits, status, stale) {
  const [number, words] = part.querySelector("p").children;
  const given = value !== null && value !== undefined;
  const withheld = !given && Boolean(status) && !["ok", "starting"].includes(status);
  if (given)
    setText(number, Number.isFinite(value) ? value.toFixed(digits) : capital(plain(value)));
  else setText(number, withheld ? "" : "–");
  const beyond = withheld && lookUp(BEYOND, status);
  const brief = !part.matches(".rate") && lookUp(BRIEFLY, status);
  if (withheld) setText(words, beyond || brief || capital(reason(status)));
  else if (given) setText(words, unit);
  else setText(words, status === "starting" && part.matches(".rate") && !stale ? "measuring" : "");
  part.classList.toggle("withheld", withheld);
  part.classList.toggle("beyond", Boolean(beyond));
  part.classList.toggle("old", stale && (given || Boolean(beyond)));
}

function quality(vitals) {
  const status = vitals?.resp_status;
  if (status === "no_signal" || status === "gap") return [status === "gap" ? "Gaps" : "None", true];
  if (status === "low_snr" || status === "motion") return ["Poor", true];
  if (!Number.isFinite(vitals?.snr_db)) return ["–", false];
  return [vitals.snr_db >= GOOD_SNR_DB ? "Good" : "Fair", false];
}
