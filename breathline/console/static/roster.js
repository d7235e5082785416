// The roster: who wears what, and which devices nearby are free.

import { byId, element, setList, setText } from "./dom.js";
import {
  isBeingRead,
  memoryInWords,
  memoryNote,
  showNote,
  storing,
  whatFollows,
} from "./memory.js";
import { closeChange, openChange, updateChange } from "./roster-change.js";
import { state, watchIsOver } from "./state.js";
import { battery, isLow, linkInWords } from "./words.js";

const STRONG_DBM = -65;
const WEAK_DBM = -85;

const byName = new Intl.Collator(undefined, { numeric: true });

export const rosterIsOpen = () => location.hash === "#roster" && !state.replay;

function button(text, change, whose) {
  const onclick = () => openChange(change);
  return element("button", { onclick, ariaLabel: `${text}: ${whose}` }, text);
}

const joined = (parts) => parts.filter(Boolean).join(" · ");

const buttons = (...all) => element("div", { className: "buttons" }, ...all);

function described(title, detail) {
  const facts = element("span", { className: "facts" }, element("span"), element("span"));
  const words = element("span", {}, element("b", {}, title), element("small", {}, detail));
  return [words, facts];
}

// Signal and charge change all the time. They are written into rows that stay where they are.
function setFacts(list, facts) {
  list.querySelectorAll(".facts").forEach((node, row) => {
    facts[row].forEach(([text, bad], i) => {
      setText(node.children[i], text);
      node.children[i].className = bad ? "bad" : "";
    });
  });
}

const charge = ({ battery_pct: pct }) => [`Battery ${battery(pct)}`, isLow(pct)];

function signal({ rssi_dbm: dbm, link }) {
  if (!Number.isFinite(dbm)) return [link === "serial" ? "Serial port" : "Signal –", false];
  const word = dbm >= STRONG_DBM ? "Strong" : dbm > WEAK_DBM ? "Fair" : "Weak";
  return [`${word}, ${Math.round(dbm)} dBm`, word === "Weak"];
}

function wearer({ subject, max, mounting, gateway, devices, stores, reading }) {
  const notes = [
    max && `max ${Math.round(max)} bpm`,
    mounting && `mounting ${mounting}`,
    gateway && `gateway ${gateway}`,
  ];
  const worn = ({ profile, address }) =>
    element(
      "li",
      { className: "device" },
      ...described(profile ?? "Device", ""),
      buttons(
        address && button("Replace", { kind: "replace", subject, address }, address),
        address &&
          devices.length > 1 &&
          button("Take off", { kind: "take_off", subject, address }, address),
      ),
    );
  const node = element(
    "li",
    { className: "wearer" },
    element("h3", {}, subject, element("small", {}, joined(notes))),
    buttons(
      reading && button("Skip", { kind: "skip", subject }, subject),
      stores && !reading && button("Fetch", { kind: "fetch", subject }, subject),
      button("Add device", { kind: "add_device", subject }, subject),
      button("Max bpm", { kind: "set", subject }, subject),
      button("Worn on", { kind: "mount", subject }, subject),
      button("Hand on", { kind: "move", subject }, subject),
      button("Sign out", { kind: "sign_out", subject }, subject),
    ),
    element("p", { className: "memory", hidden: true }),
    element("ul", {}, ...devices.map(worn)),
  );
  node.dataset.subject = subject;
  return node;
}

function showWearers({ wearers, gateways }) {
  const sorted = wearers.toSorted((a, b) => byName.compare(a.subject, b.subject));
  const present = sorted.filter(({ signed_out }) => !signed_out);
  const lasting = present.map((each) => ({
    subject: each.subject,
    mounting: each.mounting,
    max: each.max_heart_rate_bpm,
    gateway: gateways.length > 1 && each.gateway,
    devices: each.devices.map(({ profile, address }) => ({ profile, address })),
    stores: storing(each).length > 0,
    reading: isBeingRead(each),
  }));
  setList(byId("wearers"), lasting, wearer);
  const facts = (device) => [[linkInWords(device.link), device.link === "down"], charge(device)];
  const worn = present.flatMap(({ devices }) => devices);
  setFacts(byId("wearers"), worn.map(facts));
  byId("wearers")
    .querySelectorAll(".device small")
    .forEach((node, i) => {
      setText(node, joined([worn[i].address, worn[i].detail, memoryInWords(worn[i])]));
    });
  byId("wearers")
    .querySelectorAll(".memory")
    .forEach((node, i) => {
      const note = isBeingRead(present[i]) ? memoryNote(present[i]) : null;
      showNote(node, note && { ...note, text: `${note.text}. ${whatFollows(present[i])}` });
    });

  const gone = sorted.filter(({ signed_out }) => signed_out).map(({ subject }) => subject);
  byId("signed-out").parentElement.hidden = !gone.length;
  setList(byId("signed-out"), gone, (subject) =>
    element(
      "li",
      { className: "device" },
      element("span", {}, element("b", {}, subject)),
      buttons(button("Sign in again", { kind: "add", name: subject }, subject)),
    ),
  );
}

// Each device keeps the place at which it first appeared, so that no row moves under a finger.
const places = new Map();

function showNearby({ nearby, gateways }) {
  const id = ({ gateway, address }) => JSON.stringify([gateway, address]);
  for (const device of nearby) if (!places.has(id(device))) places.set(id(device), places.size);
  const sorted = nearby.toSorted((a, b) => places.get(id(a)) - places.get(id(b)));
  const lasting = sorted.map(({ name, address, profile, gateway }) => ({
    device: { gateway, address },
    title: name || address,
    detail: [profile ?? "unknown kind", address, gateways.length > 1 && `gateway ${gateway}`],
  }));
  setList(byId("nearby"), lasting, ({ device, title, detail }) =>
    element(
      "li",
      { className: "device" },
      ...described(title, joined(detail)),
      buttons(button("Assign", { kind: "add", device }, device.address)),
    ),
  );
  setFacts(
    byId("nearby"),
    sorted.map((device) => [signal(device), charge(device)]),
  );
}

function problems({ gateways, problems }) {
  if (!state.online) return ["No connection. This list may be out of date."];
  return gateways.length ? problems : ["No gateway is online, so nothing can be changed now."];
}

export function updateRoster() {
  const { roster } = state;
  byId("roster-open").hidden = byId("empty-roster").hidden = Boolean(state.replay) || watchIsOver();
  byId("roster").hidden = !rosterIsOpen();
  if (!rosterIsOpen()) {
    places.clear();
    closeChange();
  } else if (roster) {
    setList(byId("roster-problems"), problems(roster), (text) => element("li", {}, text));
    showWearers(roster);
    showNearby(roster);
    updateChange();
  }
}

byId("add-trainee").onclick = () => openChange({ kind: "add" });
