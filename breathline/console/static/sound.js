// The sound is always that of the gravest open alert. Acknowledging only makes it rarer.

import { byId, setText } from "./dom.js";

const TONES_HZ = {
  grave: [988, 988, 988, 1319, 1319],
  warning: [880, 880, 660],
  notice: [660],
};
const REPEAT_MS = { grave: 3000, warning: 5000, notice: Infinity };
const REMIND_MS = 60000; // of a grave alert that is acknowledged and still open

let audio = null;
let muted = false;
let soundedAt = -Infinity;
let heard = new Set();

// `alerts` are {id, severity, open, acknowledged}, in order of urgency.
export function updateSound(alerts) {
  const unseen = alerts.filter(({ acknowledged }) => !acknowledged);
  const waits = alerts
    .filter(({ open }) => open)
    .map(({ severity, acknowledged }) => {
      if (!acknowledged) return REPEAT_MS[severity];
      return severity === "grave" ? REMIND_MS : Infinity;
    });
  const fresh = unseen.some(({ id }) => !heard.has(id));
  // What came while the page could not sound is still news once it can.
  if (audible()) {
    if (fresh || performance.now() - soundedAt > Math.min(...waits)) chime(alerts[0].severity);
    heard = new Set(unseen.map(({ id }) => id));
  }
  showSound();
}

const audible = () => !muted && audio?.state === "running";

function chime(severity) {
  soundedAt = performance.now();
  TONES_HZ[severity].forEach((frequency, i) => {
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
addEventListener("click", unlock);
addEventListener("keydown", unlock);
