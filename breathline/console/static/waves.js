// Live waveforms, scrolling smoothly although samples come in bursts.

import { draw, rangeOf } from "./chart.js";

const FOLLOW_S = 0.5; // how softly the right edge follows the newest sample
const JUMP_S = 3;
const BASELINE_S = 1.5; // longer than a beat, shorter than a breath

export function advance(subject, elapsed) {
  if (subject.now === null) return;
  const behind = subject.now - (subject.edge ?? -Infinity);
  if (Math.abs(behind) > JUMP_S) subject.edge = subject.now;
  else subject.edge += behind * Math.min(1, elapsed / FOLLOW_S);
}

// A pulse is a ripple on a level that wanders, so the level is taken out for display.
function levelled(wave) {
  if (wave.kind !== "ppg") return wave.y;
  if (!wave.levelled) {
    const reach = Math.round((BASELINE_S / 2) * wave.rate_hz);
    const sums = [0];
    for (const value of wave.y) sums.push(sums.at(-1) + value);
    wave.levelled = wave.y.map((value, i) => {
      const [from, to] = [Math.max(0, i - reach), Math.min(wave.y.length, i + reach + 1)];
      return value - (sums[to] - sums[from]) / (to - from);
    });
  }
  return wave.levelled;
}

export function drawWaves(canvas, subject, waves, colours, seconds) {
  const x = [subject.edge - seconds, subject.edge];
  const lines = waves.map((wave, i) => ({
    x: wave.x,
    y: levelled(wave),
    colour: colours[i % colours.length],
    gap: 2.5 / wave.rate_hz,
  }));
  const shown = lines.flatMap((line) => line.y.filter((_, i) => line.x[i] >= x[0]));
  const least = waves[0]?.kind === "acc" ? 0.5 : Math.abs(waves[0]?.y[0] ?? 0) * 1e-6 || 1e-12;
  draw(canvas, { x, y: rangeOf(shown, least), lines });
}
