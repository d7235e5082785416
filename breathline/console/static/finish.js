// Ending the day, and saying that it has ended.

import { byId, element, setList, setText, toast } from "./dom.js";
import { alertsOf } from "./flags.js";
import { ask } from "./link.js";
import { hasWaitingMarkers } from "./markers.js";
import { isBeingRead, missing, shareRead, storing } from "./memory.js";
import { signedIn, state, subjects, watchIsOver } from "./state.js";
import { count, length } from "./words.js";

const PATIENCE_MS = 30 * 60000; // a long day's archive is compacted first
const AGAIN_MS = 1000;
const MOST_NAMED = 12;

function cautions() {
  const grave = subjects().flatMap((subject) =>
    alertsOf(subject)
      .filter(({ severity }) => severity === "grave")
      .map(({ text, open }) => `${subject.name}: ${text} (${open ? "still open" : "not seen"})`),
  );
  return hasWaitingMarkers() ? [...grave, "A marker is not saved yet."] : grave;
}

function outcomeInWords({ archive, complete, report, problem, found }) {
  return [
    found.length && `Found afterwards, and no alarm sounded: ${listed(found)}. Check on them.`,
    problem ? `The recording has ended with a fault. ${problem}` : "Finished.",
    `The archive is in ${archive}.`,
    report && `The report is in ${report}.`,
    !complete && !problem && "Some packs had not ended; their gateways keep what they record.",
  ];
}

function listed(words) {
  const more = words.length > MOST_NAMED ? ` and ${words.length - MOST_NAMED} more` : "";
  return words.slice(0, MOST_NAMED).join(", ") + more;
}

const gaps = (people) =>
  people
    .filter(({ pack }) => missing(pack.devices))
    .map(({ name, pack }) => `${name}: gaps of ${length(missing(pack.devices))}`);

function fetchAhead() {
  const people = signedIn().filter(({ pack }) => pack.link !== "ended" && storing(pack).length);
  if (!people.length) return "";
  const lacking = gaps(people).length ? ` (${listed(gaps(people))})` : "";
  const advice = "Their wearers must keep the straps on, and are monitored until that is done.";
  return `First, devices that store are read${lacking}. ${advice}`;
}

function updateReading() {
  const fetching = Boolean(state.ending?.fetching);
  byId("reading").hidden = !fetching || !state.online;
  if (!fetching) return byId("skip").close();
  byId("finish").close();
  const read = signedIn().filter(({ pack }) => isBeingRead(pack));
  const ended = signedIn().some(({ pack }) => pack.link === "ended");
  const names = listed(read.map(({ name, pack }) => shareRead(name, pack)));
  const words = [
    "The day is ending.",
    names ? `Still being read, and still monitored: ${names}.` : "Devices are being read.",
    "Keep their straps on.",
    ended && "The others are no longer monitored.",
  ];
  setText(byId("reading").firstElementChild, words.filter(Boolean).join(" "));
  const losses = gaps(read).length ? gaps(read) : ["Nothing: no gap is known."];
  setList(byId("skip-losses"), losses, (text) => element("li", {}, text));
}

export function updateFinish() {
  const { ending } = state;
  byId("finish-open").hidden = Boolean(ending || state.replay);
  byId("marking").hidden = watchIsOver();
  updateReading();
  byId("finished").hidden = !ending?.finished;
  if (ending?.finished) {
    byId("finished").className = ending.problem || ending.found.length ? "failed" : "";
    setText(byId("finished").firstElementChild, outcomeInWords(ending).filter(Boolean).join(" "));
  }
  if (!ending) byId("report").hidden = true;
  if (!byId("finish").open) return;
  setText(byId("finish-who"), count(signedIn().length, "trainee"));
  setText(byId("finish-fetch"), fetchAhead());
  setList(byId("finish-cautions"), cautions(), (text) => element("li", {}, text));
}

// The server goes with the recording, so the report comes in its last answer.
function offerReport({ report, html }) {
  const href = URL.createObjectURL(new Blob([html], { type: "text/html" }));
  Object.assign(byId("report"), { href, download: report.split(/[\\/]/).at(-1), hidden: false });
}

byId("finish-open").onclick = () => {
  setText(byId("finish-error"), "");
  byId("finish").showModal();
  updateFinish();
};

// Resolves to the failure, if any. A fetch can outlast what a browser waits for one answer.
async function finish(body) {
  const { answer, failure } = await ask("finish", body, PATIENCE_MS);
  if (failure && !failure.final && state.ending?.fetching) {
    await new Promise((resolve) => setTimeout(resolve, AGAIN_MS));
    return state.ending?.fetching ? finish(body) : null;
  }
  if (failure) return failure;
  const { html, ...ending } = answer;
  state.ending = ending;
  if (html) offerReport(answer);
  byId("finish").close();
  updateFinish();
}

byId("finish-confirm").onclick = async ({ target }) => {
  const verb = target.textContent;
  Object.assign(target, { textContent: "Finishing…", disabled: true });
  const failure = await finish({ confirm: true });
  Object.assign(target, { textContent: verb, disabled: false });
  if (failure) setText(byId("finish-error"), failure.error);
};

byId("reading-skip").onclick = () => byId("skip").showModal();

byId("skip-confirm").onclick = async () => {
  byId("skip").close();
  const failure = await finish({ confirm: true, skip_fetch: true });
  if (failure && !state.ending?.finished) toast(failure.error, true);
};
