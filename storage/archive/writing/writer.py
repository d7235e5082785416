"""Writing an archive: from the journal into Parquet, and closing it."""

import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, compress
from pathlib import Path
from typing import Any

from filelock import FileLock

from bus.messages import payload
from bus.messages.control import iso_time
from bus.messages.records import NS, Batch, Block, Event, Row, Times, join_blocks
from bus.plumbing import durable
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.limits import MAX_TIME_NS
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.journal import Change
from storage.archive.bookkeeping.ledger import Ledger, is_whole, writing_to
from storage.archive.bookkeeping.ledger_file import (
    FILLED,
    by_folder,
    unanalysed,
)
from storage.archive.bookkeeping.repeats import Held
from storage.archive.layout.manifest import (
    JOURNAL,
    MANIFEST,
    State,
    StoredSubject,
    signal_folder,
    table_folder,
)
from storage.archive.layout.parquet import signal_table
from storage.archive.layout.schema import event_row, packet_row, rows_to_table
from storage.archive.mending import tails
from storage.archive.mending.adoption import adopt
from storage.archive.mending.rebuild import END_UNKNOWN
from storage.archive.writing.compaction import compact
from storage.archive.writing.filled import in_order, missing_from, reach_ns
from storage.archive.writing.revision import Revision
from storage.archive.writing.target import SOLE_WRITER, current_manifest

log = logging.getLogger("breathline.storage")

_FLUSH_SAMPLES = 1_000_000  # of one subject in one step, which bounds the memory
_READ_MESSAGES = 64
_LOOK_BACK_NS = 600 * NS  # a graph that is taken up again runs over this much earlier signal


class ArchiveWriter:
    """One recorder's part of an archive. Opening it takes up whatever a kill or damage left
    behind; `mended` says what had to be rebuilt.

    `journal.append` may be called from any thread; everything else from one at a time. A write
    that fails raises DiskError and can be tried again.
    """

    def __init__(
        self,
        root: Path,
        writer: str = SOLE_WRITER,
        site: str = "",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.root = root
        self._ledger = Ledger(root, writer)
        self.journal = self._ledger.journal
        try:
            self.mended = [*self._ledger.mended, *adopt(self._ledger)]
            self._about = self.journal.facts("writer")
            if "mending" in self._about:
                self._about.setdefault("was", self._about.get("state", "recording"))
            self._about.setdefault("id", uuid.uuid4().hex[:16])
            self._about.setdefault("created", iso_time(time.time_ns()))
            self._about.setdefault("site", site)
            self._about.setdefault("settings", {})
            if settings is not None:
                self._about["settings"] = dict(settings)
            self.subjects = {
                name: StoredSubject.model_validate(stored)
                for name, stored in self.journal.facts("subjects").items()
            }
            if self._results_will_lack_signals():
                self._about = losses.with_causes(self._about, [losses.FILE_LOST])
            self._set_state("recording")
            if "mending" in self._about:
                self._mend()
            self.describe()
        except BaseException:
            self._ledger.release()
            raise
        for text in self.mended:
            log.warning("%s: %s", root, text)

    def _results_will_lack_signals(self) -> bool:
        """Whether results that are still to be computed need a file that is damaged or missing.

        They stay as they are even if it is restored, so the archive has to say so for good.
        """
        cursors, folders = self.journal.facts("cursors"), by_folder(self._ledger.files())
        interrupted = self._about.get("state") == "recording"
        for subject, stored in self.subjects.items():
            done_ns = (stored.origin_ns or 0) + cursors.get(subject, {}).get("position_s", 0) * NS
            if interrupted or done_ns < stored.end_ns - losses.STAGGER_NS:
                for name in stored.channels:
                    for path, entry in folders.get(signal_folder(subject, name), {}).items():
                        needed = entry.get("last_ns", done_ns) >= done_ns - _LOOK_BACK_NS
                        if needed and not is_whole(self.root, path, entry):
                            return True
        return False

    def _mend(self) -> None:
        """After a rebuild: store what was saved, and let the gateways send all they still have."""
        for subject in self.journal.subjects_waiting():
            while self.flush_signals(subject):
                pass
        about, links = dict(self._about), self.journal.facts("links")
        unknown = about.pop("mending") == END_UNKNOWN
        closed = about.pop("was", "recording")
        links, lost = tails.rewound(links, self.subjects, unknown, closed == "finished")
        about["tails"] = {**about.get("tails", {}), **lost}
        ends = [entry.get("last_ns", 0) for entry in self._ledger.files().values()]
        about["held_until_ns"] = max([0, *ends, *(s.last_ns for s in self.subjects.values())])
        if lost or unknown:
            about = losses.with_causes(about, [losses.JOURNAL_LOST])
        self.journal.commit(
            Change({"writer": {**about, "mending": None, "was": None}, "links": links})
        )
        self._about = about

    def _held(self, from_ns: int) -> Held | None:
        """The files to compare rows with, if those from this time on may be stored already."""
        until_ns = MAX_TIME_NS if "mending" in self._about else self._about.get("held_until_ns", -1)
        return Held(self.root, self._ledger.files()) if from_ns <= until_ns else None

    def _add_rows(self, change: Change, table: str, rows: Sequence[Row]) -> None:
        folder, times = table_folder(table), [row.get("time") for row in rows]
        timed = "held_until_ns" in self._about or "mending" in self._about
        if timed and rows and all(isinstance(time_ns, int) for time_ns in times):
            from_ns = min(row["time"] for row in rows)
            if (held := self._held(from_ns)) and table in ("events", "packets"):
                rows = list(compress(rows, held.new_rows(folder, rows)))
            elif held:
                rows = held.later_rows(folder, rows, from_ns)
        if rows:
            note = {"archive": self.id}
            self._ledger.add_file(change, folder, [rows_to_table(table, rows)], note)
        if table == "events" and (causes := losses.causes_in(rows)):
            change.facts["writer"] = self._about = losses.with_causes(self._about, causes)

    @property
    def id(self) -> str:
        return str(self._about["id"])

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._about["settings"])

    def reach_back(self, subject: str) -> None:
        """Let a subject with no stored sample begin with the first filled one in the journal, if
        that is before the live ones. It would be left out otherwise."""
        if self.subjects.get(subject, StoredSubject()).origin_ns is not None:
            return
        live_ns = filled_ns = MAX_TIME_NS
        last_id = 0
        while messages := self.journal.messages(subject, last_id, _READ_MESSAGES):
            last_id = messages[-1][0]
            for batch, envelope in (_decoded(message) for _, message in messages):
                firsts_ns = [int(block.time_ns.min()) for block in (batch.blocks if batch else ())]
                if envelope and envelope.filled:
                    filled_ns = min([filled_ns, *firsts_ns])
                else:
                    live_ns = min([live_ns, *firsts_ns])
        if filled_ns < live_ns:
            stored = StoredSubject(origin_ns=filled_ns, end_ns=filled_ns + 1)
            self.journal.commit(Change({"subjects": {subject: stored.model_dump(mode="json")}}))
            self.subjects[subject] = stored

    def flush_signals(self, subject: str) -> bool:
        """Move a subject's oldest messages into Parquet. Returns whether more are waiting."""
        self._ledger.settle()
        batches: list[Batch] = []
        filled: list[Block] = []
        last_id = samples = 0
        lost, more, before = False, False, None
        while not more and (messages := self.journal.messages(subject, last_id, _READ_MESSAGES)):
            for number, message in messages:
                batch, envelope = _decoded(message)
                skips = before and envelope and envelope[:2] != (before.stream, before.seq + 1)
                # A hole is measured from what is stored, so all before it is stored first.
                if batches and (batch is None or (skips and "mending" in self._about)):
                    more = True
                    break
                last_id, before, lost = number, envelope, lost or batch is None
                if batch is not None:
                    samples += batch.samples + 20 * (1 + len(batch.events) + len(batch.packets))
                    if envelope and envelope.filled:
                        filled += batch.blocks
                        batch = replace(batch, blocks=())
                    batches.append(batch)
                if more := samples >= _FLUSH_SAMPLES:
                    break
        if last_id:
            self._store(subject, Batch.join(batches or [Batch(0)]), filled, last_id, lost)
        return more

    def _lost_before(self, subject: str, batch: Batch, certain: bool) -> list[Event]:
        """The gap that damaged messages have left, or may have, ahead of this batch."""
        stored = self.subjects.get(subject, StoredSubject())
        if hole := losses.hole_before(batch, stored):
            return [losses.gap(losses.JOURNAL_LOST, *hole)]
        if not certain:
            return []
        reached_ns = self.journal.facts("links").get(subject, {}).get("until_ns", 0)
        firsts = (int(block.time_ns[0]) for block in batch.blocks)
        end_ns = min(firsts, default=batch.until_ns or reached_ns)
        return [losses.gap(losses.JOURNAL_LOST, stored.end_ns or end_ns, end_ns)]

    def _store(
        self, subject: str, batch: Batch, filled: list[Block], last_id: int, lost: bool
    ) -> None:
        stored = self.subjects.get(subject, StoredSubject()).model_copy(deep=True)
        # As in the graph, the first sample is settled once the promise has passed it.
        if batch.blocks and (stored.origin_ns is None or stored.end_ns <= stored.origin_ns):
            firsts = [int(block.time_ns[0]) for block in batch.blocks]
            stored.origin_ns = min(firsts + [c.first_ns for c in stored.channels.values()])
        events = [event for event in batch.events if not _before_start(event, stored.origin_ns)]
        stored.end_ns = max(stored.end_ns, batch.until_ns)
        if lost or "mending" in self._about:
            for gap in self._lost_before(subject, batch, lost):
                events.append(gap)
                stored.end_ns = max(stored.end_ns, gap.time_ns + round((gap.duration_s or 0) * NS))
        held = self._held(min((int(b.time_ns.min()) for b in batch.blocks), default=2**63))
        with self._ledger.change() as change:
            added: dict[str, list[Times]] = {}
            for block in batch.blocks:
                if held:
                    name = stored.name_of(block.channel)
                    block = held.new_block(signal_folder(subject, name) if name else "", block)
                if len(block):
                    name = self._add_block(change, subject, stored, block)
                    added.setdefault(name, []).append(block.time_ns)
            if filled:
                self._add_filled(change, subject, stored, filled, added)
            rows = [event_row(subject, event, stored.origin_ns) for event in events]
            self._add_rows(change, "events", rows)
            self._add_rows(change, "packets", [packet_row(subject, p) for p in batch.packets])
            change.facts["subjects"] = {subject: stored.model_dump(mode="json")}
            change.messages_upto = (subject, last_id)
        self.subjects[subject] = stored
        self._ledger.settle()
        if lost:
            log.warning(
                "%s: a damaged message in the journal leaves a gap in %s.", self.root, subject
            )

    def _add_block(
        self,
        change: Change,
        subject: str,
        stored: StoredSubject,
        block: Block,
        filled: bool = False,
    ) -> str:
        name = stored.take(block, filled)
        note = {"archive": self.id, "channel": stored.channels[name].model_dump()}
        table = signal_table(block.time_ns, block.values)
        folder = signal_folder(subject, name)
        self._ledger.add_file(change, folder, [table], {**note, FILLED: True} if filled else note)
        return name

    def _add_filled(
        self,
        change: Change,
        subject: str,
        stored: StoredSubject,
        blocks: list[Block],
        added: dict[str, list[Times]],
    ) -> None:
        """`added` has, by channel, the times of the samples that this change holds so far."""
        held, early = Held(self.root, self._ledger.files()), 0
        origin_ns = MAX_TIME_NS + 1 if stored.origin_ns is None else stored.origin_ns
        for whole in map(in_order, join_blocks(blocks)):
            block = whole[whole.time_ns >= origin_ns]
            early += len(whole) - len(block)
            if len(block) and (name := stored.name_of(block.channel)):
                (first_ns, last_ns), near_ns = (
                    block.time_ns[[0, -1]].tolist(),
                    reach_ns(block.channel),
                )
                times = held.times(
                    signal_folder(subject, name), first_ns - near_ns, last_ns + near_ns
                )
                block = missing_from(chain(times, added.get(name, ())), block)
            if len(block):
                name = self._add_block(change, subject, stored, block, filled=True)
                added.setdefault(name, []).append(block.time_ns)
        if early:
            log.warning(
                "%s: %d samples from the memory of %s's device are from before this recording, "
                "and are left out.",
                *(self.root, early, subject),
            )

    def flush_results(self, rows: Mapping[str, Sequence[Row]], cursors: Mapping[str, Any]) -> None:
        """Store result rows with the cursors that say how far they reach, and journaled events.

        If it raises, the rows are not stored.
        """
        self._ledger.settle()
        journaled = self.journal.events()
        events = [row for _, row in journaled if row]
        if len(events) < len(journaled):
            events.append(losses.events_lost(s.end_ns for s in self.subjects.values()))
        with self._ledger.change() as change:
            for table, new in {**rows, "events": [*rows.get("events", ()), *events]}.items():
                self._add_rows(change, table, new)
            change.facts["cursors"] = dict(cursors)
            change.events_upto = journaled[-1][0] if journaled else None

    def flush_all(self) -> None:
        """Empty the journal into Parquet."""
        for subject in self.journal.subjects_waiting():
            while self.flush_signals(subject):
                pass
        self.flush_results({}, {})
        self.describe(now=True)

    def describe(self, now: bool = False) -> None:
        """Put committed files in place, and bring the ledger and `archive.json` up to date."""
        self._ledger.settle()
        with writing_to(self.root), FileLock(self.root / JOURNAL / "manifest.lock"):
            manifest = current_manifest(self.root)
            manifest.merge(self._ledger.writer, self._about, self.subjects)
            if self._about.get("manifest") != (own := manifest.own_facts()):
                self.journal.commit(Change({"writer": {"manifest": own}}))
                self._about["manifest"] = own
            self._ledger.publish(now)
            durable.write_file(self.root / MANIFEST, manifest.as_bytes(), self._ledger.scratch())

    def _note_lost_tails(self) -> None:
        """Where nobody has carried on since a rebuild, the recording ends in a gap."""
        subjects = {name: stored.model_copy(deep=True) for name, stored in self.subjects.items()}
        rows = tails.closing_gaps(self._about["tails"], subjects)
        with self._ledger.change() as change:
            self._add_rows(change, "events", rows)
            change.facts["subjects"] = {n: s.model_dump(mode="json") for n, s in subjects.items()}
            change.facts["writer"] = {**self._about, "tails": {}}
        self.subjects, self._about["tails"] = subjects, {}
        self.describe(now=True)

    def _set_state(self, state: State) -> None:
        self._about["state"] = state
        with self._ledger.change() as change:
            change.facts["writer"] = self._about

    @property
    def unanalysed(self) -> list[str]:
        """The subjects whose results do not take in all their filled samples yet."""
        return unanalysed(self._ledger.files())

    def revise(self, analyse: Callable[[Revision], None]) -> None:
        """Put in place the results that `analyse` gives. The journal must be empty."""
        self._ledger.settle()
        with self._ledger.change() as change:
            analyse(revision := Revision(self._ledger, change, self.id))
            revision.finish()

    def close(
        self,
        progress: Callable[[int, int], None] = lambda done, of: None,
        on_fills: Callable[[], None] = lambda: None,
    ) -> State:
        """Empty the journal, compact and unlock. It is finished if every pack has ended.

        If anyone is `unanalysed`, `on_fills` is called in between, to `revise` their results.
        """
        self.flush_all()
        if self._about.get("tails"):
            self._note_lost_tails()
        if self.unanalysed:
            on_fills()
            self.describe(now=True)
        compact(self._ledger, progress)
        links = self.journal.facts("links").values()
        state: State = "finished" if links and all(link["ended"] for link in links) else "stopped"
        self._set_state(state)
        self.describe(now=True)
        self._ledger.remove_journal()
        self.release()
        return state

    def release(self) -> None:
        """Unlock, leaving the archive as a kill would."""
        self._ledger.release()


def _before_start(event: Event, origin_ns: int | None) -> bool:
    """A gateway that was down since an earlier recording reports a gap that is not this one's."""
    if event.kind != "gap" or origin_ns is None or event.time_ns >= origin_ns:
        return False
    if event.text in losses.CAUSES:
        return False
    return event.time_ns + (event.duration_s or 0) * NS < origin_ns + NS


def _decoded(message: bytes) -> tuple[Batch | None, payload.Envelope | None]:
    """An earlier release let wild events in. They must not cost the samples beside them."""
    with suppress(payload.PayloadError, NewerFormatError):
        return payload.decode(message, on_refused=lambda why: None), payload.envelope_of(message)
    return None, None
