"""Who wears what at one gateway: the settings' packs, and the changes made since. No I/O.

An event's text never names another person, so that a copy without them leaves no trace.
"""

import hashlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from typing import Any, Self

from bus.messages.roster import SIMULATED, RosterChange
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_DEVICES, MAX_SUBJECTS
from bus.plumbing.options import did_you_mean

_REMEMBERED = 64  # changes whose repeat is recognised


@dataclass(frozen=True)
class Device:
    slot: int  # names its channels, and goes to its replacement
    table: dict[str, Any]  # as a `[[pack.device]]`
    mounting: str | None = field(default=None, compare=False, repr=False)  # no cause to reconnect

    @property
    def profile(self) -> str:
        return str(self.table["profile"])

    @property
    def address(self) -> str:
        """Empty unless it is a real device."""
        return str(self.table.get("address") or "")

    def is_at(self, address: str | None) -> bool:
        return bool(address) and self.address.casefold() == str(address).strip().casefold()

    def __str__(self) -> str:
        return f"{self.profile} {self.address}".strip()


@dataclass(frozen=True)
class Entry:
    """One person. With no devices, they are signed out."""

    devices: tuple[Device, ...] = ()
    max_bpm: float | None = None
    change: str = ""  # the latest to their devices; `state` and `text` are its event's
    state: str = ""
    text: str = ""
    mounting: str | None = None  # to be told to the graph, which has the settings' own already

    @property
    def worn_as(self) -> str | None:
        return next((device.mounting for device in self.devices if device.mounting), None)

    @property
    def simulated(self) -> bool:
        return any(device.profile == SIMULATED for device in self.devices)


@dataclass(frozen=True)
class Roster:
    settings: Mapping[str, Entry]
    changed: Mapping[str, Entry] = field(default_factory=dict)
    done: Mapping[str, str] = field(default_factory=dict)  # the answer to each recent change
    mountings: Mapping[str, str] = field(default_factory=dict)  # by address, also when not worn
    deferred: Mapping[str, RosterChange] = field(default_factory=dict)  # until a fetch; by id

    @property
    def entries(self) -> dict[str, Entry]:
        return {**self.settings, **self.changed}

    def dumped(self) -> str:
        base = {subject: _digest(entry) for subject, entry in self.settings.items()}
        changed = {subject: asdict(entry) for subject, entry in self.changed.items()}
        stored = {"base": base, "changed": changed, "done": self.done, "mountings": self.mountings}
        deferred = [change.model_dump(exclude_none=True) for change in self.deferred.values()]
        return json.dumps({**stored, "deferred": deferred})

    def restored(self, dumped: str) -> Self:
        """With the stored changes, but a pack that was edited in the settings since then wins."""
        stored, changed = json.loads(dumped), {}
        edited = {s: e for s, e in self.settings.items() if stored["base"].get(s) != _digest(e)}
        claimed = [device.address for entry in edited.values() for device in entry.devices]
        for subject, fields in stored["changed"].items():
            entry = Entry(**{**fields, "devices": tuple(Device(**d) for d in fields["devices"])})
            for lost in [device for device in entry.devices if any(map(device.is_at, claimed))]:
                entry = _without(entry, lost, f"{entry.change}+")
            if subject.casefold() not in map(str.casefold, edited):
                changed[subject] = entry
        asked = (RosterChange.model_validate(fields) for fields in stored.get("deferred", ()))
        return replace(
            self,
            changed=changed,
            done=stored["done"],
            mountings=stored.get("mountings", {}),
            deferred={change.id: change for change in asked if change.subject not in edited},
        )

    def known(self, address: str | None) -> Device | None:
        """The device at this address in the settings, whose options go wherever it goes."""
        devices = (device for entry in self.settings.values() for device in entry.devices)
        return next((device for device in devices if device.is_at(address)), None)

    def wearer_of(self, address: str | None) -> str | None:
        entries = self.entries.items()
        return next((s for s, e in entries if any(d.is_at(address) for d in e.devices)), None)

    def after(self, change: RosterChange) -> Self:
        """Raises InputError if the change cannot be made."""
        act = {"add": self._add, "remove": self._remove, "move": self._move, "set": self._set}
        if change.action not in act:  # it is only about their devices' memories
            self._present(change.subject)
            return self.answered(change.id, "")
        entries, answer = act[change.action](change)
        person = change.to or change.subject
        if change.max_bpm is not None:
            entries[person] = replace(entries[person], max_bpm=change.max_bpm)
            answer = f"{answer} {person}'s maximum heart rate is {change.max_bpm:g} bpm.".strip()
        mountings = dict(self.mountings)
        if (entry := entries[person]).devices and (change.action != "set" or change.mounting):
            entries[person] = entry = self._mounted(person, entry, change.mounting)
            mountings |= {d.address: d.mounting for d in entry.devices if d.address and d.mounting}
            answer = f"{answer} Its mounting is {entry.worn_as}." if entry.worn_as else answer
        changed = replace(self, changed={**self.changed, **entries}, mountings=mountings)
        return changed.answered(change.id, answer)

    def answered(self, id: str, answer: str) -> Self:
        done = dict([*self.done.items(), (id, answer.strip())][-_REMEMBERED:])
        return replace(self.without_deferred(id), done=done)

    def without_deferred(self, id: str) -> Self:
        return replace(self, deferred={key: c for key, c in self.deferred.items() if key != id})

    def _mounted(self, subject: str, entry: Entry, given: str | None) -> Entry:
        """A mounting is the devices'. One that this person had with others must not linger."""
        if given:
            entry = replace(entry, devices=tuple(replace(d, mounting=given) for d in entry.devices))
        had = (known.get(subject, Entry()) for known in (self.settings, self.changed))
        lingers = any(before.worn_as or before.mounting for before in had)
        return replace(entry, mounting=entry.worn_as or ("default" if lingers else None))

    def _present(self, subject: str) -> Entry:
        present = {name: entry for name, entry in self.entries.items() if entry.devices}
        if subject not in present:
            remedy = did_you_mean(subject, present) if present else "nobody is"
            raise InputError(f"'{subject}' is not signed in ({remedy}).")
        return present[subject]

    def _entry(self, subject: str) -> Entry:
        entries = self.entries
        if subject not in entries:
            if twin := next((s for s in entries if s.casefold() == subject.casefold()), None):
                raise InputError(f"'{subject}' and '{twin}' differ only in case. Use one of them.")
            if len(entries) >= MAX_SUBJECTS:
                raise InputError(f"This gateway has had {MAX_SUBJECTS} subjects. Use another.")
        return entries.get(subject, Entry())

    def _add(self, change: RosterChange) -> tuple[dict[str, Entry], str]:
        subject = change.subject
        entry = self._present(subject) if change.replaces else self._entry(subject)
        if wearer := self.wearer_of(change.address):
            remedy = "" if wearer == subject else " Move their pack, or sign them out first."
            raise InputError(f"{wearer} already wears {change.address}.{remedy}")
        if entry.devices and not (change.address and _is_real(entry)):
            raise InputError(
                f"{subject} already has a pack, and only real devices can be added to real ones. "
                "Sign them out first."
            )
        if len(entry.devices) >= MAX_DEVICES and not change.replaces:
            raise InputError(f"{subject} has {MAX_DEVICES} devices, the limit. Take one off.")
        old = _device_of(subject, entry, change.replaces) if change.replaces else None
        taken = {device.slot for device in entry.devices}
        slot = old.slot if old else next(n for n in count() if n not in taken)
        new = Device(slot, self._table(change, old), self._mounting(change, old))
        devices = sorted([*(d for d in entry.devices if d is not old), new], key=lambda d: d.slot)
        if old:
            state, text = "change", f"{new} replaces {old}"
        else:
            state, text = ("change", f"{new} added") if taken else ("in", f"Signed in with {new}")
        entry = Entry(tuple(devices), entry.max_bpm, change.id, state, text)
        return {subject: entry}, f"{subject} wears {new}{f' in place of {old}' if old else ''}."

    def _table(self, change: RosterChange, old: Device | None) -> dict[str, Any]:
        stored = {} if change.stored is None else {"stored": change.stored}
        if change.profile == SIMULATED:
            return {**_trainee(change.subject), **stored}
        table = {"profile": change.profile, "address": change.address, **stored}
        alike = (d for d in (self.known(change.address), old) if d and d.profile == change.profile)
        return {**next((device.table for device in alike), {}), **table}

    def _mounting(self, change: RosterChange, old: Device | None) -> str | None:
        """Its own, or else that of the one of its kind whose place it takes."""
        alike = (d for d in (self.known(change.address), old) if d and d.profile == change.profile)
        inherited = next((device.mounting for device in alike if device.mounting), None)
        return self.mountings.get(change.address or "", inherited)

    def _remove(self, change: RosterChange) -> tuple[dict[str, Entry], str]:
        subject = change.subject
        if not change.address:
            if subject in self.entries and not self.entries[subject].devices:
                raise InputError(f"{subject} is signed out already.")
            # The recorder may know someone whom this roster has forgotten, and wait for them.
            entry = Entry((), self._entry(subject).max_bpm, change.id, "out", "Signed out")
            return {subject: entry}, f"{subject} is signed out."
        entry = self._present(subject)
        old = _device_of(subject, entry, change.address)
        entry = _without(entry, old, change.id)
        if not entry.devices:
            return {subject: entry}, f"{subject} is signed out."
        if not _is_real(entry):
            raise InputError(f"That is {subject}'s only real device. Sign them out instead.")
        return {subject: entry}, f"{subject} no longer wears {old}."

    def _move(self, change: RosterChange) -> tuple[dict[str, Entry], str]:
        subject, to = change.subject, str(change.to)
        giver, taker = self._present(subject), self._entry(to)
        if taker.devices:
            raise InputError(f"{to} already has a pack. Sign them out first.")
        if any(not d.address and d.profile != SIMULATED for d in giver.devices):
            raise InputError(f"{subject} plays a recording, which is one person's. Sign them out.")
        devices = tuple(d if d.address else replace(d, table=_trainee(to)) for d in giver.devices)
        worn = ", ".join(map(str, devices))
        entries = {
            subject: Entry((), giver.max_bpm, change.id, "out", "Signed out; pack handed on"),
            to: Entry(devices, taker.max_bpm, change.id, "in", f"Signed in with {worn}"),
        }
        return entries, f"{subject} is signed out, and {to} wears {worn}."

    def _set(self, change: RosterChange) -> tuple[dict[str, Entry], str]:
        return {change.subject: self._present(change.subject)}, ""


def _trainee(subject: str) -> dict[str, Any]:
    """A simulated pack is its wearer too, so each person gets one of their own."""
    return {"profile": SIMULATED, "seed": zlib.crc32(subject.encode()) % 10_000}


def _is_real(entry: Entry) -> bool:
    return any(device.address for device in entry.devices)


def _device_of(subject: str, entry: Entry, address: str) -> Device:
    for device in entry.devices:
        if device.is_at(address):
            return device
    worn = ", ".join(map(str, entry.devices))
    raise InputError(f"{subject} does not wear {address}, but {worn}.")


def _without(entry: Entry, old: Device, change: str) -> Entry:
    devices = tuple(device for device in entry.devices if device is not old)
    state, text = ("change", f"{old} taken off") if devices else ("out", "Signed out")
    return Entry(devices, entry.max_bpm, change, state, text)


def _digest(entry: Entry) -> str:
    tables = json.dumps([device.table for device in entry.devices], sort_keys=True)
    return hashlib.sha256(tables.encode()).hexdigest()[:16]
