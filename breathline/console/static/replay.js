// Pause, speed and seek.

import { byId, setOptions, setText, toast } from "./dom.js";
import { post } from "./link.js";
import { state } from "./state.js";
import { duration } from "./words.js";

const SPEEDS = [0.5, 1, 2, 5, 10, 30, 100];

let dragging = false;

async function steer(change) {
  const failure = await post("replay", change);
  if (failure) toast(failure.error, true);
}

export const togglePause = () => steer({ paused: !state.replay.paused });

export const skip = (seconds) =>
  steer({ position_s: Math.max(0, state.replay.position_s + seconds) });

export function updateReplay() {
  const { replay } = state;
  byId("replay").hidden = !replay;
  if (!replay) return;
  const [seek, speed] = [byId("seek"), byId("speed")];
  setText(byId("play"), replay.paused ? "Play" : "Pause");
  const speeds = [...new Set([...SPEEDS, replay.speed ?? 1])].sort((a, b) => a - b);
  const top = replay.speed === null ? [["max", "max"]] : [];
  setOptions(speed, [...speeds.map((value) => [String(value), `${value}×`]), ...top]);
  if (document.activeElement !== speed) speed.value = String(replay.speed ?? "max");
  seek.max = Math.ceil(replay.duration_s);
  if (!dragging) seek.value = replay.position_s;
  const at = dragging ? Number(seek.value) : replay.position_s;
  setText(byId("position"), `${duration(at)} / ${duration(replay.duration_s)}`);
}

byId("play").onclick = togglePause;
byId("speed").onchange = async ({ target }) => {
  if (target.value !== "max") await steer({ speed: Number(target.value) });
  target.blur();
};
byId("seek").oninput = () => (dragging = true);
byId("seek").onchange = async ({ target }) => {
  await steer({ position_s: Number(target.value) });
  dragging = false;
  target.blur();
};
// A drag that ends where it began changes nothing, and so fires no `change`.
byId("seek").onpointerup = () => setTimeout(() => (dragging = false), 500);
