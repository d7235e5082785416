// The strip holds the gravest open alert, acknowledged or not, and then all that are not
// acknowledged, even if they have ended unseen.

import { byId, element, icon, setList, setText, toast } from "./dom.js";
import { post } from "./link.js";
import { updateSound } from "./sound.js";
import { byUrgency, episodes, state, subjects } from "./state.js";
import { capital, clock } from "./words.js";

const SHOWN = 12;

function current() {
  return subjects()
    .flatMap((subject) =>
      episodes(subject, "alert")
        .filter(({ open, acknowledged }) => open || !acknowledged)
        .map((alert) => ({ ...alert, subject: subject.name })),
    )
    .sort(byUrgency);
}

const unseen = (alerts) => alerts.filter(({ acknowledged }) => !acknowledged);

export async function acknowledge({ subject, key }) {
  const failure = await post("alerts/acknowledge", { subject, key });
  if (failure) toast(`Not acknowledged. ${failure.error}`, true);
}

export const acknowledgeAll = () => unseen(current()).forEach(acknowledge);

function entry(alert) {
  return element(
    "li",
    { className: alert.open ? alert.severity : "over" },
    icon("warn"),
    element("b", { title: alert.subject }, alert.subject),
    element("span", { title: alert.text }, capital(alert.text)),
    element("time", {}, clock(alert.start)),
    !alert.open && element("em", {}, "ended"),
    alert.acknowledged
      ? element("em", {}, "seen")
      : element("button", { onclick: () => acknowledge(alert) }, "Acknowledge"),
  );
}

// `trouble` is a fault of the recording itself, which sounds like a warning.
export function updateAlerts(trouble) {
  const alerts = current();
  const open = alerts.filter((alert) => alert.open);
  const strip = byId("alerts");
  strip.hidden = !alerts.length;
  strip.className = open[0]?.severity ?? "over";
  const listed = [...alerts.slice(0, 1), ...unseen(alerts.slice(1))];
  setList(strip.querySelector("ul"), listed.slice(0, SHOWN), entry);
  byId("more-alerts").hidden = open.length < 2;
  setText(byId("more-alerts"), `+${open.length - 1} open`);
  byId("acknowledge-all").hidden = !unseen(alerts).length;
  document.title = `${alerts.length ? `(${alerts.length}) ` : ""}Breathline ${state.site}`;

  // Nothing can be acknowledged without a connection, so then only a grave alert is repeated.
  const sounding = alerts.map((alert) => ({
    ...alert,
    id: `${alert.start} ${alert.key} ${alert.subject}`,
    open: alert.open && (state.online || alert.severity === "grave"),
  }));
  if (trouble) {
    const at = open[0]?.severity === "grave" ? 1 : 0;
    sounding.splice(at, 0, { id: trouble, severity: "warning", open: state.online });
  }
  updateSound(sounding);
}

byId("acknowledge-all").onclick = acknowledgeAll;
