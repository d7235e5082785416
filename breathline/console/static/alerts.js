// Alerts stay in the strip until they are acknowledged, even if they have ended unseen.

import { byId, element, icon, setList, setText, toast } from "./dom.js";
import { post } from "./link.js";
import { episodes, state, subjects } from "./state.js";
import { capital, clock } from "./words.js";

const REPEAT_MS = 5000;
const SHOWN = 12;
const TONES_HZ = [880, 880, 660];

let audio = null;
let muted = false;
let soundedAt = -Infinity;
let heard = new Set();

function pending() {
  return subjects()
    .flatMap((subject) =>
      episodes(subject, "alert").map((alert) => ({ ...alert, subject: subject.name })),
    )
    .filter(({ acknowledged }) => !acknowledged)
    .sort((a, b) => b.open - a.open || b.start - a.start);
}

export async function acknowledge({ subject, key }) {
  const failure = await post("alerts/acknowledge", { subject, key });
  if (failure) toast(`Not acknowledged. ${failure.error}`, true);
}

export const acknowledgeAll = () => pending().forEach(acknowledge);

// `trouble` is a fault of the recording itself, which sounds like an alert.
export function updateAlerts(trouble) {
  const alerts = pending();
  byId("alerts").hidden = !alerts.length;
  byId("alerts").classList.toggle("over", !alerts.some(({ open }) => open));
  setList(byId("alerts").querySelector("ul"), alerts.slice(0, SHOWN), (alert) =>
    element(
      "li",
      { className: alert.open ? "" : "over" },
      icon("warn"),
      element("b", {}, alert.subject),
      element("span", {}, capital(alert.text)),
      element("time", {}, clock(alert.start) + (alert.open ? "" : ", ended")),
      element("button", { onclick: () => acknowledge(alert) }, "Acknowledge"),
    ),
  );
  document.title = `${alerts.length ? `(${alerts.length}) ` : ""}Breathline ${state.site}`;

  const now = new Set(alerts.map(({ subject, key, start }) => `${start} ${key} ${subject}`));
  if (trouble) now.add(trouble);
  const fresh = [...now].some((id) => !heard.has(id));
  const lasting = state.online && (trouble || alerts.some(({ open }) => open));
  if (fresh || (lasting && performance.now() - soundedAt > REPEAT_MS)) chime();
  heard = now;
  showSound();
}

const audible = () => !muted && audio?.state === "running";

function chime() {
  if (!audible()) return;
  soundedAt = performance.now();
  TONES_HZ.forEach((frequency, i) => {
    const at = audio.currentTime + i * 0.22;
    const [tone, volume] = [new OscillatorNode(audio, { frequency }), new GainNode(audio)];
    volume.gain.setValueAtTime(0.5, at).exponentialRampToValueAtTime(0.01, at + 0.2);
    tone.connect(volume).connect(audio.destination);
    tone.start(at);
    tone.stop(at + 0.2);
  });
}

function showSound() {
  const button = byId("sound");
  button.ariaPressed = String(audible());
  setText(button.lastElementChild, audible() ? "Sound on" : muted ? "Muted" : "Turn sound on");
}

// Browsers allow sound only after a touch or a key.
function unlock() {
  if (navigator.userActivation?.isActive === false || audio?.state === "running") return;
  audio ??= new AudioContext();
  audio.resume().then(showSound);
}

byId("sound").onclick = () => {
  muted = audible();
  showSound();
};
byId("acknowledge-all").onclick = acknowledgeAll;
addEventListener("click", unlock);
addEventListener("keydown", unlock);
