// The form for one change to the roster. Nothing is changed before it is confirmed there.

import { byId, newId, setList, setOptions, setText, toast } from "./dom.js";
import { alertsOf } from "./flags.js";
import { ask } from "./link.js";
import { missing, storing } from "./memory.js";
import { state } from "./state.js";
import { battery, length } from "./words.js";

const PATIENCE_MS = 40000; // a gateway lets go of a device before it answers
const GRAVE_ANSWER_MS = 20000;
const FETCH_ANSWER_MS = 12000;
const AGAIN_MS = 1500;
const RESTART_MS = 120000; // for a gateway or recorder to come back in mid-fetch
const FIELDS = ["name", "device", "max", "mounting"];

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
  fetch: {
    title: ({ subject }) => `Fetch what the devices of ${subject} stored`,
    verb: "Fetch",
    fields: [],
    hint: "They must keep the strap on and stay near. Monitoring goes on meanwhile.",
    body: ({ subject }) => ({ action: "fetch", subject }),
  },
  skip: {
    title: ({ subject }) => `Skip the fetch from ${subject}`,
    verb: "Skip",
    fields: [],
    body: ({ subject }) => ({ action: "skip", subject }),
  },
};

const form = byId("change");
const { trainee, device, profile, max, age, mounting, stored, unread, confirm } = form.elements;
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
  for (const field of FIELDS) askFor(field, fields.includes(field));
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

// The devices that would be read before this change is made.
function toBeRead() {
  const wearer = wearerCalled(change.subject);
  if (!wearer || !["move", "sign_out", "take_off", "replace"].includes(change.kind)) return [];
  return storing(wearer)
    .filter(({ address }) => !change.address || address === change.address)
    .filter(({ link }) => change.kind !== "replace" || link === "up");
}

function loss(devices, forGood) {
  const lacks = missing(devices);
  if (!lacks) return "No gap is known, so skipping loses nothing.";
  const until = forGood ? "for good" : "unless a later fetch fills them";
  return `Gaps of ${length(lacks)} stay in the archive ${until}.`;
}

function fetchHint() {
  const wearer = wearerCalled(change.subject);
  if (change.kind === "skip" && wearer) return loss(wearer.devices, Boolean(wearer.after_fetch));
  if (!toBeRead().length) return "";
  if (unread.checked) return `${loss(toBeRead(), true)} ${KINDS[change.kind].hint ?? ""}`;
  const lacks = missing(toBeRead());
  if (toBeRead().some(({ link }) => link !== "up")) {
    const then = lacks ? `is made, and gaps of ${length(lacks)} are lost` : "is made unread";
    const advice = `Put the strap back on ${change.subject}, and bring them near.`;
    return `${advice} After a minute with no link, the change ${then}.`;
  }
  return [
    `Keep the strap on ${change.subject}: its memory is read first`,
    lacks ? `, to fill gaps of ${length(lacks)}. ` : ". ",
    change.kind === "move"
      ? "Take it off as soon as that ends: from then on, its signal is the next trainee's."
      : "The change is made as soon as that ends.",
  ].join("");
}

function hint() {
  if (KINDS[change.kind].fields.includes("device") && chosenDevice()?.profile === "simulated") {
    return "Nothing will be measured: every value under this name will be invented.";
  }
  const named = KINDS[change.kind].fields.includes("name") && wearerCalled(typedName());
  if (named?.signed_out) return `${named.subject} was here earlier. This carries on their record.`;
  if (named && change.kind === "add") return `${named.subject} is signed in, and gets this too.`;
  return fetchHint() ? "" : (KINDS[change.kind].hint ?? "");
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
  const kind = chosenDevice()?.profile ?? profile.value;
  askFor("stored", Boolean(device.value) && Boolean(state.roster.storing?.includes(kind)));
  askFor("unread", toBeRead().length > 0);
  setText(byId("change-fetch"), fetchHint());
  setText(byId("change-hint"), hint());
  setText(byId("change-alerts"), graveAlerts());
}

function request() {
  const { fields, body } = KINDS[change.kind];
  const request = { id: change.id, ...body(change, typedName()) };
  if (max.value) request.max_heart_rate_bpm = max.valueAsNumber;
  else if (age.value) request.age = age.valueAsNumber;
  if (mounting.value) request.mounting = mounting.value;
  if (unread.matches(":enabled:checked")) request.skip_fetch = true;
  if (stored.matches(":enabled:checked")) request.stored = true;
  if (!fields.includes("device")) return request;
  const [gateway, address] = JSON.parse(device.value);
  const kind = chosenDevice()?.profile ?? profile.value;
  return { ...request, gateway, profile: kind, ...(address && { address }) };
}

// A change that waits for a fetch is repeated until it has been made, or has come to nothing.
async function tellLastWord(request) {
  let heardAt = performance.now();
  while (!state.ending) {
    await new Promise((resolve) => setTimeout(resolve, AGAIN_MS));
    const { answer, failure } = await ask("roster", request, PATIENCE_MS);
    if (answer?.pending) heardAt = performance.now();
    else if (answer) return tell(answer.done, /grave alert/.test(answer.done), FETCH_ANSWER_MS);
    else if (failure.final || performance.now() - heardAt > RESTART_MS) {
      return tell(`${request.subject}: ${failure.error}`, true);
    }
  }
}

const tell = (text, grave, ms) => toast(text, grave, grave ? GRAVE_ANSWER_MS : ms);

form.onsubmit = async (event) => {
  event.preventDefault();
  const ours = change;
  if (KINDS[ours.kind].fields.includes("device") && !chosenDevice()) {
    return setText(byId("change-error"), "That device has gone. Wake it, or choose another.");
  }
  Object.assign(confirm, { textContent: "Waiting for the gateway…", disabled: true });
  setText(byId("change-error"), "");
  const [grave, asked] = [Boolean(graveAlerts()), request()];
  const ms = fetchHint() || ours.kind === "fetch" ? FETCH_ANSWER_MS : undefined;
  const { answer, failure } = await ask("roster", asked, PATIENCE_MS);
  if (!failure) tell(answer.done, grave, ms);
  if (answer?.pending) tellLastWord(asked);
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
