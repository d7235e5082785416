// Ending the day, and saying that it has ended.

import { byId, element, setList, setText } from "./dom.js";
import { alertsOf } from "./flags.js";
import { ask } from "./link.js";
import { hasWaitingMarkers } from "./markers.js";
import { signedIn, state, subjects } from "./state.js";
import { count } from "./words.js";

const PATIENCE_MS = 30 * 60000; // a long day's archive is compacted first

function cautions() {
  const grave = subjects().flatMap((subject) =>
    alertsOf(subject)
      .filter(({ severity }) => severity === "grave")
      .map(({ text, open }) => `${subject.name}: ${text} (${open ? "still open" : "not seen"})`),
  );
  return hasWaitingMarkers() ? [...grave, "A marker is not saved yet."] : grave;
}

function outcomeInWords({ archive, complete, report, problem }) {
  return [
    problem ? `The recording has ended with a fault. ${problem}` : "Finished.",
    `The archive is in ${archive}.`,
    report && `The report is in ${report}.`,
    !complete && !problem && "Some packs had not ended; their gateways keep what they record.",
  ];
}

export function updateFinish() {
  const { ending } = state;
  byId("finish-open").hidden = Boolean(ending || state.replay);
  byId("marking").hidden = Boolean(ending);
  byId("finished").hidden = !ending?.finished;
  if (ending?.finished) {
    byId("finished").className = ending.problem ? "failed" : "";
    setText(byId("finished").firstElementChild, outcomeInWords(ending).filter(Boolean).join(" "));
  }
  if (!ending) byId("report").hidden = true;
  if (!byId("finish").open) return;
  setText(byId("finish-who"), count(signedIn().length, "trainee"));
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

byId("finish-confirm").onclick = async ({ target }) => {
  const verb = target.textContent;
  Object.assign(target, { textContent: "Finishing…", disabled: true });
  const { answer, failure } = await ask("finish", { confirm: true }, PATIENCE_MS);
  Object.assign(target, { textContent: verb, disabled: false });
  if (failure) return setText(byId("finish-error"), failure.error);
  const { html, ...ending } = answer;
  state.ending = ending;
  if (html) offerReport(answer);
  byId("finish").close();
  updateFinish();
};
