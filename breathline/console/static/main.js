// The page as a whole: the header, which view is shown, the keys and the drawing loop.

import { acknowledgeAll, updateAlerts } from "./alerts.js";
import { byId, setText } from "./dom.js";
import { updateFinish } from "./finish.js";
import { updateGuide } from "./guide.js";
import { assignKeys, keyOf, ownerOf } from "./keys.js";
import { connect, watch } from "./link.js";
import { showLog } from "./log.js";
import { chosen, markInstant, toggleSpan, updateMarkers } from "./markers.js";
import { skip, togglePause, updateReplay } from "./replay.js";
import { rosterIsOpen, updateRoster } from "./roster.js";
import { squadIsShown, toggleView, updateSquad } from "./squad.js";
import { isStale, signedIn, state, subjects, tiled } from "./state.js";
import { drawSubjectCharts, drawSubjectWaves, updateSubject } from "./subject.js";
import { Tile } from "./tile.js";
import { advance } from "./waves.js";
import { duration } from "./words.js";

const ROOMY_TILES = 8;
const MAX_WAVE_TILES = 64;
const WAVE_MS = 50; // twenty pictures a second look smooth and spare the battery
const CHART_MS = 1000;
const SKIP_S = 30;
const CATCHING_UP_S = 8;

const tiles = new Map();
const visible = new Set();
const observer = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    visible[isIntersecting ? "add" : "delete"](target.dataset.subject);
  }
  chartsAt = -Infinity;
});
let wavesAt = 0;
let chartsAt = -Infinity;

const openedName = () => new URLSearchParams(location.hash.slice(1)).get("subject");
const opened = () => state.subjects.get(openedName());
const onScreen = () =>
  opened() || rosterIsOpen() || squadIsShown()
    ? []
    : subjects().filter(({ name }) => visible.has(name) && tiles.has(name));

function placeTiles() {
  const names = squadIsShown() ? [] : tiled().map(({ name }) => name);
  if (names.length === tiles.size && names.every((name) => tiles.has(name))) return;
  observer.disconnect();
  tiles.clear();
  for (const name of names) tiles.set(name, new Tile(name));
  byId("tiles").replaceChildren(...[...tiles.values()].map(({ node }) => node));
  byId("tiles").classList.toggle("dense", names.length > ROOMY_TILES);
  for (const { node } of tiles.values()) observer.observe(node);
}

function condition() {
  const { replay, recorder, ending } = state;
  if (ending?.finished) return ending.problem ? ["Ended with a fault", "bad"] : ["Finished", ""];
  if (!state.online) return state.heardAt === null ? ["Connecting", ""] : ["No connection", "bad"];
  if (recorder.state === "disk_full") return ["Disk full", "bad"];
  if (ending) return [ending.fetching ? "Reading devices" : "Finishing", ""];
  if (!replay) return recorder.state === "stopped" ? ["Stopped", "bad"] : ["Recording", "good"];
  if (replay.seeking) return ["Seeking", ""];
  const lags = Object.values(recorder.subjects ?? {}).map(({ lag_s }) => lag_s ?? 0);
  const behind = replay.position_s - replay.recorded_s + Math.max(0, ...lags);
  const keepingUp =
    replay.looking_back || behind <= CATCHING_UP_S * Math.max(1, replay.speed ?? Infinity);
  if (!keepingUp) return ["Catching up", ""];
  if (replay.position_s >= replay.duration_s) return ["Replay ended", ""];
  return [replay.paused ? "Replay paused" : "Replay", ""];
}

function warnings() {
  if (state.ending?.finished) return [];
  if (state.online || state.heardAt === null) return state.recorder.warnings ?? [];
  const since = duration((performance.now() - state.heardAt) / 1000);
  return [
    `Nobody is monitored on this screen: no word from the recorder for ${since}.`,
    "The values below are stale. Trying again…",
  ];
}

function updateHeader() {
  const [text, tone] = condition();
  setText(byId("site"), state.site);
  setText(byId("state"), text);
  byId("state").className = `pill ${tone}`;
  const sending = signedIn().filter((subject) => !isStale(subject)).length;
  const free = state.recorder.disk_free_bytes;
  const facts = [
    `${sending} of ${signedIn().length} sending`,
    Number.isFinite(free) && `${(free / 1e9).toFixed(free < 1e10 ? 1 : 0)} GB free`,
  ];
  setText(byId("summary"), state.online && !state.ending ? facts.filter(Boolean).join(" · ") : "");
  byId("banner").hidden = !warnings().length;
  setText(byId("banner"), warnings().join(" "));
  byId("banner").classList.toggle("grave", !state.online);
  return tone === "bad" && { id: text, severity: state.online ? "warning" : "grave" };
}

function update() {
  const subject = opened();
  updateAlerts(updateHeader());
  placeTiles();
  const elsewhere = Boolean(subject) || rosterIsOpen();
  const [anyone, listed] = [tiled().length > 0, squadIsShown()];
  byId("empty").hidden = elsewhere || anyone || Boolean(state.ending);
  byId("tiles").hidden = elsewhere || !anyone || listed;
  byId("squad").hidden = elsewhere || !anyone || !listed;
  setText(byId("view"), listed ? "Tiles" : "List");
  assignKeys();
  if (subject) updateSubject(subject, keyOf(subject.name));
  else if (!elsewhere && listed) updateSquad();
  else if (!elsewhere) tiled().forEach((one) => tiles.get(one.name).update(one, keyOf(one.name)));
  updateFinish();
  updateRoster();
  updateMarkers();
  if (byId("subject").hidden === Boolean(subject)) {
    byId("subject").hidden = !subject;
    byId("who").value = subject?.name ?? "";
  }
  updateReplay();
  updateGuide();
  if (byId("log").open) showLog(byId("log").querySelector("ul"), subjects());
  const waves = document.hidden ? [] : onScreen().slice(0, MAX_WAVE_TILES);
  watch(
    waves.map(({ name }) => name),
    subject?.name ?? null,
    rosterIsOpen() && !document.hidden,
  );
}

function paint(now) {
  requestAnimationFrame(paint);
  if (now - wavesAt < WAVE_MS) return;
  const subject = byId("subject").hidden ? null : opened();
  const charts = now - chartsAt >= CHART_MS;
  for (const each of subject ? [subject] : onScreen()) {
    advance(each, (now - wavesAt) / 1000);
    if (subject) drawSubjectWaves(each);
    else tiles.get(each.name).drawPulse(each);
    if (charts && subject) drawSubjectCharts(each);
    else if (charts) tiles.get(each.name).drawTrends(each);
  }
  wavesAt = now;
  if (charts) chartsAt = now;
}

function keyAction({ key, code, shiftKey, target }) {
  const digit = /^(?:Digit|Numpad)([1-9])$/.exec(code);
  const name = digit && ownerOf(digit[1]);
  if (name) return () => (shiftKey ? toggleSpan(name) : markInstant(name));
  const replaying = state.replay && {
    " ": target.matches("button, a") ? null : togglePause,
    arrowleft: () => skip(-SKIP_S),
    arrowright: () => skip(SKIP_S),
  };
  return {
    m: () => markInstant(chosen()),
    s: () => toggleSpan(chosen()),
    a: acknowledgeAll,
    l: () => byId("label").select(),
    r: () => (location.hash = "roster"),
    v: changeView,
    escape: () => (location.hash = ""),
    "?": () => byId("help").showModal(),
    ...replaying,
  }[key?.toLowerCase()];
}

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  if (document.querySelector("dialog[open]") || byId("change").contains(event.target)) return;
  if (event.target === byId("label")) {
    if (event.key === "Escape") event.target.blur();
    return;
  }
  const action = keyAction(event);
  if (action) {
    event.preventDefault();
    action();
  }
});

function redraw() {
  chartsAt = -Infinity;
  update();
}

function changeView() {
  toggleView();
  location.hash = "";
  redraw();
}

addEventListener("hashchange", () => {
  byId("subject").hidden = Boolean(opened()); // so that `update` sees a change of view
  document.querySelector("main").scrollTop = 0;
  redraw();
});
addEventListener("resize", redraw);
byId("view").onclick = changeView;
byId("range").onchange = redraw;
byId("log-open").onclick = byId("more-alerts").onclick = () => {
  byId("log").showModal();
  update();
};
byId("help-open").onclick = () => byId("help").showModal();
setInterval(() => state.online || update(), 1000);
connect(update);
requestAnimationFrame(paint);
