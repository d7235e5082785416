// The paced-breathing guide: a bar to follow, with each recorded minute saved as a marker.

import { byId, element, setList, setOptions, setText } from "./dom.js";
import { send } from "./markers.js";
import { state, subjects, trendOf, whoOptions } from "./state.js";
import { duration } from "./words.js";

const RATES_BPM = [6, 9, 12, 15];
const PRACTICE_S = 20;
const RECORDED_S = 60;
const WINDOW_S = 30;
const FROZEN_MS = 5000; // a bar that stood still for this long was not followed
const TEXT = (rate) => `paced breathing ${rate}/min`;
const INTRODUCTION =
  `Sit still. Breathe in as the bar rises and out as it falls. Each rate has ${PRACTICE_S}\u00a0s of ` +
  `practice, then ${RECORDED_S}\u00a0s that are saved as a marker.`;

let run = null; // {subject, rates still to do, began, drawn}, by Date.now()

const boxes = RATES_BPM.map((rate) =>
  element("input", { type: "checkbox", checked: true, value: rate }),
);
byId("guide-choices").append(...boxes.map((box) => element("label", {}, box, `${box.value}/min`)));

// The marker is made afterwards, and only for as long as the bar was really shown.
function save() {
  const [rate] = run.rates;
  const from = run.began + PRACTICE_S * 1000;
  const seconds = Math.min((run.drawn - from) / 1000, RECORDED_S);
  if (seconds < 2) return;
  send({ text: TEXT(rate), subject: run.subject, duration_s: seconds, value: rate }, "Saved", from);
}

function stop() {
  if (run?.rates.length) save();
  run = null;
  show(0, "", INTRODUCTION);
}

function start() {
  const rates = boxes.filter(({ checked }) => checked).map(({ value }) => Number(value));
  if (!rates.length) return;
  run = { subject: byId("guide-who").value || null, rates, began: Date.now(), drawn: Date.now() };
  animate(run);
}

function animate(ours) {
  if (run !== ours) return;
  if (Date.now() - run.drawn > FROZEN_MS) return stop();
  run.drawn = Date.now();
  if (run.drawn - run.began >= (PRACTICE_S + RECORDED_S) * 1000) {
    save();
    run.rates.shift();
    run.began = run.drawn;
    if (!run.rates.length) return stop();
  }
  const [rate] = run.rates;
  const seconds = (run.drawn - run.began) / 1000;
  const phase = ((seconds * rate) / 60) % 1;
  const [step, ends] =
    seconds < PRACTICE_S ? ["Practice", PRACTICE_S] : ["Recording", PRACTICE_S + RECORDED_S];
  show(
    (1 - Math.cos(2 * Math.PI * phase)) / 2,
    phase < 0.5 ? "Breathe in" : "Breathe out",
    `${step} at ${rate}/min, ${duration(Math.ceil(ends - seconds))} left`,
  );
  requestAnimationFrame(() => animate(ours));
}

function show(height, cue, step) {
  byId("guide-bar").style.transform = `scaleY(${0.03 + 0.97 * height})`;
  setText(byId("guide-cue"), cue);
  setText(byId("guide-step"), step);
  setText(byId("guide-run"), run ? "Stop" : "Start");
  byId("guide-choices").disabled = Boolean(run);
}

// What the sensor measured in the windows that lie wholly inside the last minute at each rate.
function results(subject) {
  const { x, y } = trendOf(subject, "resp_rate_bpm");
  return RATES_BPM.flatMap((rate) => {
    const span = subject.episodes.findLast(({ text, end }) => text === TEXT(rate) && end !== null);
    if (!span) return [];
    const inside = y.filter((_, i) => x[i] >= span.start + WINDOW_S && x[i] <= span.end);
    const given = inside.filter(Number.isFinite);
    const mean = given.reduce((sum, value) => sum + value, 0) / given.length;
    const found = given.length
      ? `measured ${mean.toFixed(1)}/min`
      : inside.length
        ? "withheld"
        : "no whole window";
    return [`${subject.name} at ${rate}/min: ${found}`];
  });
}

export function updateGuide() {
  byId("guide-open").hidden = Boolean(state.replay || state.ending);
  if (!byId("guide").open) return;
  setOptions(byId("guide-who"), whoOptions());
  const who = byId("guide-who").value;
  const lines = subjects()
    .filter(({ name }) => !who || name === who)
    .flatMap(results);
  setList(byId("guide-results"), lines, (line) => element("li", {}, line));
}

byId("guide-open").onclick = () => {
  stop();
  byId("guide").showModal();
  updateGuide();
  byId("guide-who").value = byId("who").value;
};
byId("guide-run").onclick = () => (run ? stop() : start());
byId("guide").onclose = stop;
document.addEventListener("visibilitychange", () => document.hidden && stop());
