"""`archive.json`, the folders of an archive, and what is known of each subject."""

import json
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from bus.errors import InputError, NewerFormatError
from bus.names import escape
from bus.records import Block, Channel, Kind
from bus.version import __version__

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

_MAX_RATE_CHANGES = 1000


def is_archive(path: str | PathLike[str]) -> bool:
    return (Path(path) / MANIFEST).is_file()


def signal_folder(subject: str, channel: str) -> str:
    return f"{SIGNALS}/subject={_folder_name(subject)}/channel={_folder_name(channel)}"


def table_folder(table: str) -> str:
    """A node names its table, so the name is made safe here."""
    name = "".join(c if c.isascii() and c.isalnum() else "_" for c in table[:40]).lstrip("_")
    return f"table_{name}" if not name or name.lower() in RESERVED_FOLDERS else name


def _folder_name(name: str) -> str:
    escaped = escape(name)
    return escaped[:-1] + "%2E" if escaped.endswith(".") else escaped  # Windows drops a last dot


class _Stored(BaseModel):
    model_config = ConfigDict(extra="ignore")


class StoredChannel(_Stored):
    """physical value = `value` * `scale` + `offset`, in `unit`."""

    kind: Kind
    unit: str
    scale: float
    offset: float
    rate_hz: float
    label: str
    sent_as: str  # the gateway's name for it
    samples: int = 0
    first_ns: int = 0
    rate_changes: list[tuple[int, float]] = []  # from this time on, this nominal rate

    def channel(self, name: str) -> Channel:
        return Channel(
            name, self.kind, self.rate_hz, self.unit, self.scale, self.offset, self.label
        )

    def holds(self, channel: Channel) -> bool:
        ours = (self.sent_as, self.kind, self.unit, self.scale, self.offset)
        return ours == (channel.name, channel.kind, channel.unit, channel.scale, channel.offset)


class StoredSubject(_Stored):
    origin_ns: int | None = None  # the first sample, from which the `_s` columns count
    end_ns: int = 0  # the samples are complete up to here
    last_ns: int = 0  # the latest sample
    channels: dict[str, StoredChannel] = {}

    def take(self, block: Block) -> str:
        """Count a block in, and return the name of the channel that stores it.

        A channel has one scale, so one that comes back with another gets a name of its own.
        """
        sent, first_ns = block.channel, int(block.time_ns[0])
        name = next((name for name, known in self.channels.items() if known.holds(sent)), None)
        if name is None:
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
        if sent.rate_hz != rate_hz and len(changes) < _MAX_RATE_CHANGES:
            changes.append((first_ns, sent.rate_hz))
        stored.samples += len(block)
        self.last_ns = max(self.last_ns, int(block.time_ns.max()))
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
    subjects: dict[str, StoredSubject] = {}

    def set_writer(self, writer: str, state: State) -> None:
        self.writers[writer] = state
        states: tuple[State, ...] = ("recording", "stopped", "finished")
        self.state = next(s for s in states if s in self.writers.values())


def parse_manifest(data: bytes, where: object) -> Manifest:
    try:
        content = json.loads(data)
        if content["format_version"] > ARCHIVE_VERSION:
            raise NewerFormatError(
                f"The archive {where}", content["format_version"], ARCHIVE_VERSION
            )
        return Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError, ValidationError):
        raise DamagedManifest(
            f"{MANIFEST} in {where} is damaged. Run `breathline verify` to rebuild it."
        ) from None


class DamagedManifest(InputError):
    pass
