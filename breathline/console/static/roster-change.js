// The form for one change to the roster. Nothing is changed before it is confirmed there.

import { byId, newId, setList, setOptions, setText, toast } from "./dom.js";
import { alertsOf } from "./flags.js";
import { ask } from "./link.js";
import { state } from "./state.js";
import { battery } from "./words.js";

const PATIENCE_MS = 40000; // a gateway lets go of a device before it answers
const GRAVE_ANSWER_MS = 20000;

// For each kind of change: its title, its button, the fields it asks for, and what is sent.
const KINDS = {
  add: {
    title: () => "Add a trainee",
    verb: "Sign in",
    fields: ["name", "device", "max", "mounting"],
    body: (_, name) => ({ action: "add", subject: name }),
  },
  add_device: {
    title: ({ subject }) => `Add a device to ${subject}`,
    verb: "Add",
    fields: ["device", "mounting"],
    body: ({ subject }) => ({ action: "add", subject }),
  },
  replace: {
    title: ({ subject, address }) => `Replace ${address} on ${subject}`,
    verb: "Replace",
    fields: ["device", "mounting"],
    body: ({ subject, address }) => ({ action: "add", subject, replaces: address }),
  },
  take_off: {
    title: ({ subject, address }) => `Take ${address} off ${subject}`,
    verb: "Take off",
    fields: [],
    body: ({ subject, address }) => ({ action: "remove", subject, address }),
  },
  move: {
    title: ({ subject }) => `Hand on the pack of ${subject}`,
    verb: "Hand on",
    fields: ["name", "max", "mounting"],
    hint: "Take the pack off first. From the moment you confirm, its signal is the next trainee's.",
    body: ({ subject }, name) => ({ action: "move", subject, to: name }),
  },
  set: {
    title: ({ subject }) => `Maximum heart rate of ${subject}`,
    verb: "Save",
    fields: ["max"],
    body: ({ subject }) => ({ action: "set", subject }),
  },
  mount: {
    title: ({ subject }) => `Where ${subject} wears the movement sensor`,
    verb: "Save",
    fields: ["mounting"],
    hint: "On an arm or leg it cannot show posture. This stays with the device.",
    body: ({ subject }) => ({ action: "set", subject }),
  },
  sign_out: {
    title: ({ subject }) => `Sign out ${subject}`,
    verb: "Sign out",
    fields: [],
    hint: "Their recording ends, their alerts are closed, and their devices become free.",
    body: ({ subject }) => ({ action: "remove", subject }),
  },
};

const form = byId("change");
const { trainee, device, profile, max, age, mounting, confirm } = form.elements;
const idOf = ({ gateway, address }) => JSON.stringify([gateway, address ?? null]);
const wearerCalled = (name) => state.roster?.wearers.find(({ subject }) => subject === name);
const typedName = () => trainee.value.trim().normalize();

let change = null; // {kind, subject, address, name, device}, with the `id` of this attempt

function askFor(field, wanted) {
  const set = form.querySelector(`[data-field=${field}]`);
  set.hidden = set.disabled = !wanted;
}

export function openChange(wanted) {
  if (!state.roster) return;
  change = { ...wanted, id: newId() };
  const { title, verb, fields } = KINDS[change.kind];
  form.reset();
  for (const field of ["name", "device", "max", "mounting"]) askFor(field, fields.includes(field));
  mounting.required = change.kind === "mount";
  setText(byId("change-title"), title(change));
  setText(byId("change-error"), "");
  Object.assign(confirm, { textContent: verb, disabled: false });
  trainee.value = change.name ?? "";
  form.hidden = false;
  offerDevices();
  if (change.device) device.value = idOf(change.device);
  updateChange();
  form.querySelector("fieldset:enabled :is(input, select), [name=cancel]").focus();
  form.scrollIntoView({ block: "nearest" });
}

export function closeChange() {
  [change, form.hidden] = [null, true];
}

// One person's devices all go through one gateway.
function choices() {
  const { nearby, gateways } = state.roster;
  const own = wearerCalled(change.subject)?.gateway;
  const simulated = gateways.map((gateway) => ({ gateway, profile: "simulated" }));
  return [...nearby, ...simulated].filter(({ gateway }) => !own || gateway === own);
}

function offerDevices() {
  const label = ({ name, address, rssi_dbm, battery_pct, gateway }) =>
    [
      address ? name?.slice(0, 30) : "Simulated pack (invented values)",
      address,
      Number.isFinite(rssi_dbm) && `${Math.round(rssi_dbm)} dBm`,
      Number.isFinite(battery_pct) && `battery ${battery(battery_pct)}`,
      state.roster.gateways.length > 1 && gateway,
    ]
      .filter(Boolean)
      .join(" · ");
  setOptions(device, [["", "Choose…"], ...choices().map((each) => [idOf(each), label(each)])]);
}

const chosenDevice = () => choices().find((each) => idOf(each) === device.value);

// Those that this change would close, or that the person would take away unseen.
function graveAlerts() {
  const subject = state.subjects.get(change.subject);
  if (!subject || !["move", "sign_out"].includes(change.kind)) return "";
  const grave = alertsOf(subject).filter(({ severity }) => severity === "grave");
  const named = grave.map(({ text, open }) => `${text} (${open ? "still open" : "ended unseen"})`);
  if (!named.length) return "";
  const advice = `Nobody will watch ${subject.name} after this, so check on them first.`;
  return `Grave alert: ${named.join("; ")}. ${advice}`;
}

function hint() {
  if (KINDS[change.kind].fields.includes("device") && chosenDevice()?.profile === "simulated") {
    return "Nothing will be measured: every value under this name will be invented.";
  }
  const named = KINDS[change.kind].fields.includes("name") && wearerCalled(typedName());
  if (named?.signed_out) return `${named.subject} was here earlier. This carries on their record.`;
  if (named && change.kind === "add") return `${named.subject} is signed in, and gets this too.`;
  return KINDS[change.kind].hint ?? "";
}

export function updateChange() {
  if (!change) return;
  if (document.activeElement !== device) offerDevices(); // an open list must not change
  const { profiles, wearers, people = [] } = state.roster;
  const real = profiles.filter((name) => name !== "simulated");
  setOptions(profile, [["", "Choose…"], ...real.map((name) => [name, name])]);
  askFor("profile", Boolean(device.value) && chosenDevice()?.profile === null);
  const names = wearers.filter(({ signed_out }) => signed_out || change.kind === "add");
  setList(
    byId("trainees"),
    [...people.filter((name) => !wearerCalled(name)), ...names.map(({ subject }) => subject)],
    (name) => new Option(name),
  );
  max.required = change.kind === "set" && !age.value;
  setText(byId("change-hint"), hint());
  setText(byId("change-alerts"), graveAlerts());
}

function request() {
  const { fields, body } = KINDS[change.kind];
  const request = { id: change.id, ...body(change, typedName()) };
  if (max.value) request.max_heart_rate_bpm = max.valueAsNumber;
  else if (age.value) request.age = age.valueAsNumber;
  if (mounting.value) request.mounting = mounting.value;
  if (!fields.includes("device")) return request;
  const [gateway, address] = JSON.parse(device.value);
  const kind = chosenDevice()?.profile ?? profile.value;
  return { ...request, gateway, profile: kind, ...(address && { address }) };
}

form.onsubmit = async (event) => {
  event.preventDefault();
  const ours = change;
  if (KINDS[ours.kind].fields.includes("device") && !chosenDevice()) {
    return setText(byId("change-error"), "That device has gone. Wake it, or choose another.");
  }
  Object.assign(confirm, { textContent: "Waiting for the gateway…", disabled: true });
  setText(byId("change-error"), "");
  const grave = Boolean(graveAlerts());
  const { answer, failure } = await ask("roster", request(), PATIENCE_MS);
  if (!failure) toast(answer.done, grave, grave ? GRAVE_ANSWER_MS : undefined);
  if (change !== ours) return failure && toast(failure.error, true);
  if (!failure) return closeChange();
  // Without an answer the change may have been made, and the same id keeps it from being doubled.
  if (failure.final) change.id = newId();
  Object.assign(confirm, { textContent: KINDS[change.kind].verb, disabled: false });
  setText(byId("change-error"), failure.error);
};
form.oninput = () => {
  change.id = newId();
  updateChange();
};
form.elements.cancel.onclick = closeChange;
form.onkeydown = ({ key }) => key === "Escape" && closeChange();
