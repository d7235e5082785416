"""`archive.json`, the folders of an archive, and what is known of each subject."""

import json
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from bus.messages.records import Block, Channel, Kind
from bus.plumbing.errors import InputError, NewerFormatError
from bus.plumbing.limits import MAX_TIME_NS
from bus.plumbing.names import escape, unescape
from bus.version import __version__
from storage.archive.layout import seals

ARCHIVE_VERSION = 1

MANIFEST = "archive.json"
SIGNALS = "signals"
JOURNAL = "journal"
LEDGER = "ledger"
DAMAGED = "damaged"
RESERVED_FOLDERS = (SIGNALS, JOURNAL, LEDGER, DAMAGED)

# `recording`: a recorder has it open, or was killed. `stopped`: closed while packs were still
# sending, so it can be carried on. `finished`: every pack had ended; only `--resume` reopens it.
State = Literal["recording", "stopped", "finished"]

TimeNs = Annotated[int, Field(ge=0, le=MAX_TIME_NS)]

_MAX_RATE_CHANGES = 1000
_OWN_FACTS = ("software_version", "earlier_settings", "reprocessed_from")


def is_archive(path: str | PathLike[str]) -> bool:
    """One that has lost its `archive.json` is still no folder of recordings."""
    marks = (MANIFEST, f"{LEDGER}/all.json", f"{JOURNAL}/all.sqlite")
    return any((Path(path) / mark).is_file() for mark in marks)


def signal_folder(subject: str, channel: str) -> str:
    return f"{SIGNALS}/subject={_folder_name(subject)}/channel={_folder_name(channel)}"


def signal_of(folder: str) -> tuple[str, str] | None:
    """The subject and the channel whose folder this is."""
    match = re.fullmatch(f"{SIGNALS}/subject=([^/]+)/channel=([^/]+)", folder)
    try:
        return (unescape(match[1]), unescape(match[2])) if match else None
    except ValueError:
        return None


def aside_path(path: str) -> str:
    """Where a file is kept that other programs should not find."""
    return f"{DAMAGED}/{path}.damaged"


def table_folder(table: str) -> str:
    """A node names its table, so the name is made safe here."""
    name = "".join(c if c.isascii() and c.isalnum() else "_" for c in table[:40]).lstrip("_")
    return f"table_{name}" if not name or name.lower() in RESERVED_FOLDERS else name


def _folder_name(name: str) -> str:
    escaped = escape(name)
    return escaped[:-1] + "%2E" if escaped.endswith(".") else escaped  # Windows drops a last dot


class _Stored(BaseModel):
    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)


class StoredChannel(_Stored):
    """physical value = `value` * `scale` + `offset`, in `unit`."""

    kind: Kind
    unit: str
    scale: float
    offset: float
    rate_hz: float = Field(ge=0)
    label: str
    sent_as: str  # the gateway's name for it
    samples: int = 0
    first_ns: TimeNs = 0
    last_ns: TimeNs = 0  # 0 where the first release stored it
    rate_changes: list[tuple[TimeNs, float]] = []  # from this time on, this nominal rate

    def channel(self, name: str) -> Channel:
        return Channel(
            name, self.kind, self.rate_hz, self.unit, self.scale, self.offset, self.label
        )

    def holds(self, channel: Channel) -> bool:
        ours = (self.sent_as, self.kind, self.unit, self.scale, self.offset)
        return ours == (channel.name, channel.kind, channel.unit, channel.scale, channel.offset)


class StoredSubject(_Stored):
    origin_ns: TimeNs | None = None  # the first sample, from which the `_s` columns count
    end_ns: TimeNs = 0  # the samples are complete up to here
    last_ns: TimeNs = 0  # the latest sample
    channels: dict[str, StoredChannel] = {}

    def last_of(self, name: str) -> int:
        """The latest that a channel's last sample can be, where that was not recorded."""
        own = self.channels[name]
        heirs = (c for c in self.channels.values() if c.sent_as == own.sent_as)
        return min(
            (c.first_ns - 1 for c in heirs if c.first_ns > own.first_ns), default=self.last_ns
        )

    def name_of(self, sent: Channel) -> str | None:
        return next((name for name, known in self.channels.items() if known.holds(sent)), None)

    def take(self, block: Block, filled: bool = False) -> str:
        """Count a block in, and return the name of the channel that stores it.

        A channel has one scale, so one that comes back with another gets a name of its own.
        A `filled` block lies among earlier samples, and has their rate.
        """
        sent, first_ns = block.channel, int(block.time_ns[0])
        if (name := self.name_of(sent)) is None:
            taken = {known.casefold() for known in self.channels}
            names = (sent.name, *(f"{sent.name[:16]}_{n}" for n in range(2, len(taken) + 3)))
            name = next(free for free in names if free.casefold() not in taken)
            self.channels[name] = StoredChannel(
                kind=sent.kind,
                unit=sent.unit,
                scale=sent.scale,
                offset=sent.offset,
                rate_hz=sent.rate_hz,
                label=sent.label,
                sent_as=sent.name,
                first_ns=first_ns,
            )
        stored = self.channels[name]
        changes = stored.rate_changes
        rate_hz = changes[-1][1] if changes else stored.rate_hz
        if filled:
            stored.first_ns = min(stored.first_ns, first_ns)
        elif sent.rate_hz != rate_hz and len(changes) < _MAX_RATE_CHANGES:
            changes.append((first_ns, sent.rate_hz))
        stored.samples += len(block)
        stored.last_ns = max(stored.last_ns, int(block.time_ns.max()))
        self.last_ns = max(self.last_ns, stored.last_ns)
        return name


class Manifest(_Stored):
    format: str = "breathline-archive"
    format_version: int = ARCHIVE_VERSION
    software_version: str = __version__
    created: str = ""
    site: str = ""
    state: State = "recording"
    writers: dict[str, State] = {}  # each recorder's share of the subjects
    settings: dict[str, Any] = {}
    earlier_settings: list[dict[str, Any]] = []  # if it was carried on with other settings
    reprocessed_from: str | None = None  # set where there are results and no signals
    losses: list[str] = []  # the causes of gaps that damage left, here or in what this came from
    subjects: dict[str, StoredSubject] = {}
    seal: seals.Seal = Field("none", exclude=True)  # of the file that this was read from

    def set_writer(self, writer: str, state: State) -> None:
        self.writers[writer] = state
        states: tuple[State, ...] = ("recording", "stopped", "finished")
        self.state = next(s for s in states if s in self.writers.values())

    def merge(
        self, writer: str, about: Mapping[str, Any], subjects: Mapping[str, StoredSubject]
    ) -> None:
        """Take in what one writer knows."""
        self.created = self.created or about["created"]
        self.site = self.site or about["site"]
        if self.settings != about["settings"]:
            if self.settings and self.settings not in self.earlier_settings:
                self.earlier_settings.append(self.settings)
            self.settings = about["settings"]
        self.losses = sorted({*self.losses, *about.get("losses", ())})
        self.subjects = dict(sorted({**self.subjects, **subjects}.items()))
        self.set_writer(writer, about["state"])

    def own_facts(self) -> dict[str, Any]:
        """What only this file knows. A ledger keeps a copy, for rebuilding it."""
        return self.model_dump(mode="json", include=set(_OWN_FACTS))

    def as_writer(self) -> dict[str, Any]:
        """The facts of a sole writer, from which this would be rebuilt."""
        shared = {"created", "site", "settings", "state", "losses"}
        return {**self.model_dump(mode="json", include=shared), "manifest": self.own_facts()}

    def going_by(self, ledgers: Mapping[str, Mapping[str, Any]], alone: bool) -> "Manifest":
        """With what these writers' ledgers say. If `alone`, there are no other subjects."""
        afresh = not self.writers or (alone and self.seal == "broken")
        changing = {"writers": dict(self.writers), "earlier_settings": [*self.earlier_settings]}
        made = Manifest() if afresh else self.model_copy(update=changing)
        made.reprocessed_from = self.reprocessed_from
        if alone:
            made.subjects = {}
        for writer, facts in ledgers.items():
            about = facts["writer"]
            if afresh:
                own = {k: v for k, v in about.get("manifest", {}).items() if k in _OWN_FACTS}
                made = made.model_copy(update=own)
            elif len(ledgers) > 1:  # each share has its own settings, and the latest stand
                about = {**about, "settings": made.settings}
            subjects = {n: StoredSubject.model_validate(s) for n, s in facts["subjects"].items()}
            made.merge(writer, about, subjects)
        return made

    def agrees_with(self, other: "Manifest") -> bool:
        """Whether it says the same of every writer that it knows."""
        known = {name: other.subjects.get(name) for name in self.subjects}
        all_there = self.writers != other.writers or len(known) == len(other.subjects)
        return all_there and known == self.subjects and self.settings == other.settings

    def as_bytes(self) -> bytes:
        return seals.sealed_json(self.model_dump(mode="json"))


def parse_manifest(data: bytes, where: object) -> Manifest:
    try:
        content = json.loads(data)
        if content["format_version"] > ARCHIVE_VERSION:
            raise NewerFormatError(
                f"The archive {where}", content["format_version"], ARCHIVE_VERSION
            )
        return Manifest.model_validate({**content, "seal": seals.seal_of(content)})
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DamagedManifest(
            f"{MANIFEST} in {where} is damaged. Run `breathline verify` to rebuild it."
        ) from None


def read_manifest(root: Path) -> Manifest | None:
    """None if it is missing or damaged."""
    try:
        manifest = parse_manifest((root / MANIFEST).read_bytes(), root)
    except (FileNotFoundError, NotADirectoryError, DamagedManifest):
        return None
    return None if manifest.seal == "broken" else manifest


class DamagedManifest(InputError):
    pass
