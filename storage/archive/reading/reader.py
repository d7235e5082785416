"""Reading an archive, finished or still growing, on any storage that pyarrow or fsspec reaches."""

import logging
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import NS, Batch, Block, Channel, Event
from bus.messages.tables import DERIVED_EVENTS, TABLES
from bus.plumbing.errors import InputError
from bus.plumbing.names import name_key
from bus.plumbing.options import did_you_mean
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.inventory import Inventory
from storage.archive.bookkeeping.ledger_file import unanalysed
from storage.archive.bookkeeping.repeats import distinct
from storage.archive.layout.manifest import RESERVED_FOLDERS, Manifest, StoredSubject, signal_folder
from storage.archive.layout.parquet import UNREADABLE, open_parquet
from storage.archive.layout.schema import (
    TIME,
    common_schema,
    conform,
    row_event,
    schema_of,
    table_to_rows,
)
from storage.archive.reading.redaction import Redaction, names_in
from storage.archive.reading.signal_reader import ChannelReader
from storage.recording import BATCH_S, Recording

log = logging.getLogger("breathline.storage")

_MAX_RESTARTS = 100
_MAX_TURNS = 8  # of devices under one name in a batch; with more, they were worn together


class Archive:
    """An archive as its ledgers listed it when it was opened.

    A file that is missing or fails its checksum is named in a warning and in `damage`, and the
    rest is read. A file that no ledger lists is left out.
    """

    def __init__(self, path: str | PathLike[str], quiet: bool = False) -> None:
        self.location = str(path)
        self.path = Path(path)
        self._inventory = Inventory(self.location)
        self.manifest: Manifest = self._inventory.manifest
        self.ledgers = self._inventory.ledgers
        self._unanalysed = {
            s for facts in self.ledgers.values() for s in unanalysed(facts["files"])
        }
        self._redaction: Redaction | None = None
        if self.manifest.reprocessed_from and self.manifest.state != "finished":
            raise InputError(
                f"The results in {path} are unfinished: `breathline reprocess` is still at work, "
                "was stopped or failed. The same command, run again, does the rest."
            )
        if self.manifest.state == "recording" and not quiet:
            log.warning(
                "%s is still being recorded or was interrupted, so its last minutes are not shown. "
                "If no recorder is running, `breathline verify` brings them in.",
                path,
            )
        if self.manifest.losses and not quiet:
            log.warning(
                "%s is incomplete after earlier damage (%s). `breathline verify` lists the gaps.",
                path,
                "; ".join(self.manifest.losses),
            )
        if not quiet and self.manifest.state != "recording" and self.unanalysed:
            log.warning(
                "In %s, samples that filled gaps are not analysed yet, so results and alerts lack "
                "them. Run `breathline verify`.",
                path,
            )

    @property
    def unanalysed(self) -> list[str]:
        """The subjects whose results do not take in all their filled samples yet."""
        return [subject for subject in self.subjects if subject in self._unanalysed]

    def narrow_to(self, subjects: Collection[str], absent: Collection[str] = ()) -> None:
        """From now on nothing that is read names anyone else, not even a marker's text, nor any of
        these `absent` people."""
        for subject in subjects:
            self._subject(subject)
        listed = {*absent, *self.manifest.settings.get("groups", ())}
        own = set(map(name_key, subjects))
        others = names_in(self.manifest, self.table("events")) - set(subjects)
        others |= {name for name in listed if name_key(name) not in own}
        if others:
            self._redaction = Redaction(dict.fromkeys(others), subjects)
            self.table("events", subjects)  # which searches their markers
            if doubted := [repr(text[:80]) for text in self._redaction.doubts]:
                log.warning(
                    "%d of the markers' texts may still name someone else, such as %s. "
                    "`breathline copy --reword` changes them.",
                    *(len(doubted), ", ".join(doubted[:3])),
                )
            shown = self._redaction.manifest(self.manifest)
            stored = {name: self.manifest.subjects[name] for name in shown.subjects}
            self.manifest = shown.model_copy(update={"subjects": stored})

    def shown(self, text: str) -> str:
        """Text from elsewhere, such as a path, without the names that `narrow_to` has hidden."""
        return self._redaction.text(text) if self._redaction else text

    @property
    def damaged(self) -> set[str]:
        """The paths behind `damage`."""
        return {path for faults in self._inventory.faults.values() for path in faults}

    def damage(self, folders: Iterable[str] | None = None) -> list[str]:
        """What has been found missing or damaged so far, a sentence each."""
        faults = self._inventory.faults
        chosen = faults if folders is None else ("", *folders)
        return [text for folder in chosen for text in faults.get(folder, {}).values()]

    def has_lost(self, table: str) -> bool:
        """Whether a table that has been read lacks rows."""
        return bool(self._inventory.faults.get(table))

    def check_signals(self, subject: str) -> tuple[dict[str, int], list[Event]]:
        """How many samples of each channel can be read, and a gap for each stretch that cannot."""
        counts, gaps = self.sample_counts(subject), []
        for name in () if self.manifest.reprocessed_from else counts:
            reader = self.channel_reader(subject, name)
            counts[name] = min(counts[name], reader.samples)
            gaps += reader.gaps
        return counts, gaps

    def channel_reader(
        self,
        subject: str,
        name: str,
        from_ns: int | None = None,
        as_stored: bool = True,
        filled: bool | None = None,
    ) -> ChannelReader:
        stored = self._subject(subject)
        return ChannelReader(self._inventory, subject, stored, name, from_ns, as_stored, filled)

    @property
    def info(self) -> dict[str, Any]:
        """The content of `archive.json`."""
        return self.manifest.model_dump(mode="json")

    @property
    def subjects(self) -> list[str]:
        return list(self.manifest.subjects)

    @property
    def tables(self) -> list[str]:
        """The result tables, with any that a user's nodes wrote."""
        return [*TABLES, *sorted(self._inventory.tables() - {*TABLES, *RESERVED_FOLDERS})]

    def _subject(self, subject: str) -> StoredSubject:
        if subject not in self.manifest.subjects:
            remedy = did_you_mean(subject, self.subjects) if self.subjects else "it has none"
            raise InputError(f"There is no subject '{subject}' in {self.location} ({remedy}).")
        return self.manifest.subjects[subject]

    def channels(self, subject: str) -> tuple[Channel, ...]:
        """As stored: a replacement device with another scale has a numbered name."""
        return tuple(c.channel(name) for name, c in self._subject(subject).channels.items())

    def channels_before(self, subject: str, time_ns: int) -> tuple[Channel, ...]:
        """The channels that had begun by then, under the names that `recording` gives them."""
        stored = self._subject(subject).channels.values()
        return _first_of_each(c.channel(c.sent_as) for c in stored if c.first_ns < time_ns)

    def span(self, subject: str) -> tuple[int, int]:
        """The time of the first sample, and the time up to which the samples are complete."""
        stored = self._subject(subject)
        origin_ns = stored.end_ns if stored.origin_ns is None else stored.origin_ns
        return origin_ns, max(origin_ns, stored.end_ns)

    def sample_counts(self, subject: str) -> dict[str, int]:
        return {name: c.samples for name, c in self._subject(subject).channels.items()}

    def table(
        self,
        name: str,
        subjects: Collection[str] | None = None,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> pa.Table:
        """A result table, by subject and time, from `start_ns` up to `end_ns`."""
        if name not in TABLES and name not in self.tables:
            raise InputError(
                f"There is no table '{name}' in {self.location} "
                f"({did_you_mean(name, self.tables)})."
            )
        for _ in range(_MAX_RESTARTS):
            found, parts = self._inventory.look(name), []
            for path, groups, _ in (part for part in found.parts if part.groups != []):
                try:
                    parts += [
                        _chosen(g, subjects, start_ns, end_ns) for g in self._read(path, groups)
                    ]
                except UNREADABLE:  # merged into another meanwhile, or just gone bad
                    self._inventory.distrust(path)
                    break
            else:
                break
        else:
            raise OSError(f"The table {name} of {self.location} cannot be read")
        schema = common_schema([schema_of(name), *(part.schema for part in parts)])
        whole = pa.concat_tables([schema.empty_table(), *(conform(p, schema) for p in parts)])
        whole = whole.sort_by([("subject", "ascending"), ("time", "ascending")])
        whole = distinct(whole) if found.may_repeat else whole
        return self._redaction.table(name, whole) if self._redaction else whole

    def _read(self, path: str, groups: list[int] | None) -> Iterator[pa.Table]:
        with self._inventory.system.open_input_file(path) as source, open_parquet(source) as file:
            for number in range(file.num_row_groups) if groups is None else groups:
                yield file.read_row_group(number, use_threads=False)

    def recording(
        self,
        subject: str,
        start_ns: int | None = None,
        end_ns: int | None = None,
        channels: Collection[str] | None = None,
        as_stored: bool = False,
        filled: bool | None = None,
    ) -> Recording:
        """A subject's signals, with the markers, gaps and other events that belong to them.

        Channels have the names that the gateway sent and the live graph saw, so a name's scale
        may change on the way. `as_stored` gives each scale its own name instead. `filled` is as
        for a `ChannelReader`.
        """
        stored = self._subject(subject)
        if self.manifest.reprocessed_from:
            raise InputError(
                f"{self.location} holds results only. The signals are in "
                f"{self.manifest.reprocessed_from}."
            )
        first_ns, last_ns = self.span(subject)
        # An end that is not cut also takes what lies beyond it, such as a marker before sample 1.
        from_ns = start_ns if start_ns is not None and start_ns > first_ns else None
        to_ns = end_ns if end_ns is not None and end_ns < last_ns else None
        first_ns = first_ns if from_ns is None else from_ns
        last_ns = max(first_ns, last_ns if to_ns is None else to_ns)
        named = {n: c.channel(n if as_stored else c.sent_as) for n, c in stored.channels.items()}
        chosen = {n: c for n, c in named.items() if channels is None or c.name in channels}
        folders = ["events", *(signal_folder(subject, name) for name in chosen)]

        def batches() -> Iterator[Batch]:
            readers = [
                self.channel_reader(subject, name, from_ns, as_stored, filled) for name in chosen
            ]
            events = self._given_events(subject, from_ns, to_ns, first_ns)
            at_ns = first_ns
            while True:
                upcoming = [ns for reader in readers if (ns := reader.next_ns()) is not None]
                at_ns = max(at_ns, min(upcoming, default=last_ns)) + BATCH_S * NS
                last = at_ns >= last_ns
                cut_ns = to_ns if last else at_ns
                read_ns = stored.last_ns + 1 if cut_ns is None else cut_ns
                blocks = [block for reader in readers for block in reader.read(read_ns)]
                for reader in (reader for reader in readers if reader.gaps):
                    events = sorted([*events, *reader.gaps], key=attrgetter("time_ns"))
                    reader.gaps.clear()
                due = sum(cut_ns is None or event.time_ns < cut_ns for event in events)
                yield Batch(min(at_ns, last_ns), _in_turns(blocks), tuple(events[:due]))
                del events[:due]
                if last:
                    return

        def damage() -> list[str]:
            for folder in folders:
                self._inventory.glance(folder)
            return self.damage(folders)

        listed = _first_of_each(chosen.values())
        return Recording(
            subject, "archive", listed, first_ns, last_ns, True, batches, damage=damage
        )

    def _given_events(
        self, subject: str, from_ns: int | None, to_ns: int | None, first_ns: int
    ) -> list[Event]:
        """Those that no graph derives."""
        rows = table_to_rows(self.table("events", [subject], from_ns, to_ns))
        events = [row_event(row) for row in rows if row["kind"] not in DERIVED_EVENTS]
        # An earlier loss may be noted under no subject, or outside the part that is read.
        noted = any(event.text == losses.EVENTS_LOST for event in events)
        if self.has_lost("events") or (losses.EVENTS_LOST in self.manifest.losses and not noted):
            events.append(losses.gap(losses.EVENTS_LOST, first_ns))
        return sorted(events, key=attrgetter("time_ns"))


def _first_of_each(channels: Iterable[Channel]) -> tuple[Channel, ...]:
    by_name: dict[str, Channel] = {}
    for channel in channels:
        by_name.setdefault(channel.name, channel)
    return tuple(by_name.values())


def _in_turns(blocks: list[Block]) -> tuple[Block, ...]:
    """Blocks that share a name, cut where one device takes over from another, in time order."""
    by_name: dict[str, list[Block]] = {}
    for block in blocks:
        by_name.setdefault(block.channel.name, []).append(block)
    ordered: list[Block] = []
    for own in by_name.values():
        turns = own
        if len(own) > 1:
            turns = []
            for block in own:
                others = np.concatenate([o.time_ns for o in own if o is not block])
                edges = np.unique([0, *np.unique(block.time_ns.searchsorted(others)), len(block)])
                turns += [block[a:b] for a, b in pairwise(edges)]
        ordered += sorted(turns if len(turns) <= _MAX_TURNS else own, key=lambda b: b.time_ns[0])
    return tuple(ordered)


def _chosen(
    table: pa.Table, subjects: Collection[str] | None, start_ns: int | None, end_ns: int | None
) -> pa.Table:
    if subjects is not None:
        table = table.filter(pc.is_in(table["subject"], pa.array(list(subjects), pa.string())))
    if start_ns is not None:
        table = table.filter(pc.greater_equal(table["time"], pa.scalar(start_ns, TIME)))
    if end_ns is not None:
        table = table.filter(pc.less(table["time"], pa.scalar(end_ns, TIME)))
    return table
