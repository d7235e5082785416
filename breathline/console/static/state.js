// What the page knows, built up from the server's messages. Times are UTC seconds.

const WAVE_S = 12;
const TREND_ROWS = 2200;
const byName = new Intl.Collator(undefined, { numeric: true });

export const state = {
  online: false,
  heardAt: null, // by performance.now()
  site: "",
  config: null,
  recorder: {},
  replay: null,
  ending: null, // once the recording is ending: {finished, fetching}, and then how
  roster: null, // only while it is on screen
  subjects: new Map(),
};

// While the end of the day waits for devices to be read, their wearers are still monitored.
export const watchIsOver = () => Boolean(state.ending) && !state.ending.fetching;

export const subjects = () => [...state.subjects.values()];

// At the moment on display, which in a replay may be before they came.
export function isSignedOut(subject) {
  const { replay, recorder } = state;
  if (!replay?.looking_back) return recorder.subjects?.[subject.name]?.signed_out === true;
  return subject.now === null || episodes(subject, "roster").at(-1)?.state === "out";
}

export const signedIn = () => subjects().filter((subject) => !isSignedOut(subject));

// Who has a tile. No open alert leaves the screen, even with someone who has signed out.
export const tiled = () =>
  subjects().filter((one) => !isSignedOut(one) || episodes(one, "alert").some(({ open }) => open));

export function isEveryone(names) {
  const all = signedIn();
  return names.length === all.length && all.every(({ name }) => names.includes(name));
}

export const whoOptions = () => [["", "Everyone"], ...signedIn().map(({ name }) => [name, name])];

export function absorb(message) {
  if (message.reset)
    Object.assign(state, { config: message.reset, subjects: new Map(), recorder: {} });
  Object.assign(state, { online: true, heardAt: performance.now() });
  Object.assign(state, { site: message.site, replay: message.replay, ending: message.ending });
  state.recorder = message.recorder ?? state.recorder;
  state.roster = message.roster ?? state.roster;
  const known = state.subjects.size;
  for (const { waves = [], trend = [], whole_trend, ...parts } of message.subjects) {
    if (!state.subjects.has(parts.name)) {
      state.subjects.set(parts.name, {
        pack: { devices: [], channels: {} },
        episodes: [],
        trend: [],
        waves: new Map(),
      });
    }
    const subject = Object.assign(state.subjects.get(parts.name), parts);
    if (whole_trend || trend.length) {
      subject.trend = whole_trend ?? [...subject.trend, ...trend].slice(-TREND_ROWS);
    }
    for (const wave of waves) extendWave(subject, wave);
  }
  if (state.subjects.size !== known) {
    state.subjects = new Map([...state.subjects].sort(([a], [b]) => byName.compare(a, b)));
  }
}

function extendWave(subject, { start, ms, values, ...channel }) {
  const wave = subject.waves.get(channel.name) ?? { x: [], y: [] };
  const times = ms.map((offset) => start + offset / 1000);
  const oldest = times.at(-1) - WAVE_S;
  const kept = (_, i) => wave.x[i] > oldest && wave.x[i] < times[0];
  subject.waves.set(channel.name, {
    ...channel,
    x: wave.x.filter(kept).concat(times),
    y: wave.y.filter(kept).concat(values),
  });
}

// Seconds since the subject's last sample, as far as this page can know; null if there was none.
export function silence(subject) {
  if (subject.silent_s === null) return null;
  return subject.silent_s + (state.online ? 0 : (performance.now() - state.heardAt) / 1000);
}

// Whether a subject's signal is stale or, given a table, their newest result in it.
export function isStale(subject, table) {
  const silent = silence(subject);
  if (!state.online || state.ending?.finished) return true;
  if (silent === null || silent > state.config.stale_s) return true;
  // At high replay speeds, results trail the samples by more signal time.
  const speed = state.replay ? Math.max(1, state.replay.speed ?? Infinity) : 1;
  const age = subject.age_s[table];
  return age === null || age > state.config.row_stale_s * speed;
}

export const isUnseenGrave = ({ severity, acknowledged }) => severity === "grave" && !acknowledged;

// Sorts alerts: unseen grave ones first, then open ones, the gravest, the unseen and the newest.
export function byUrgency(a, b) {
  const rank = ({ severity }) => state.config.severities.indexOf(severity);
  return (
    isUnseenGrave(b) - isUnseenGrave(a) ||
    b.open - a.open ||
    rank(b) - rank(a) ||
    a.acknowledged - b.acknowledged ||
    b.start - a.start
  );
}

// Markers and alerts as they stood at the moment on display.
export function episodes(subject, kind) {
  const all = subject.episodes.filter((episode) => episode.kind === kind);
  if (!state.replay?.looking_back || kind === "marker") return all;
  return all
    .filter(({ start }) => start <= subject.now)
    .map((alert) => (alert.end > subject.now ? { ...alert, end: null, open: true } : alert));
}

export function trendOf(subject, column) {
  const at = 1 + state.config.trend_columns.indexOf(column);
  return { x: subject.trend.map((row) => row[0]), y: subject.trend.map((row) => row[at]) };
}
