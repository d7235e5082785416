"""Everything that one subject wears, as one stream of batches."""

import json
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, Self

from bus.messages.records import NS, Batch, Block, Event
from bus.messages.status import ChannelStatus, DeviceStatus, PackStatus
from gateway.clocks.pauses import Pauses
from gateway.delivery.lane import Lane
from gateway.packs.backfill import Backfill
from gateway.packs.gaps import GapFinder
from gateway.packs.roster import Entry
from gateway.packs.source import Source

_LINK_ORDER = ("down", "connecting", "up", "ended")  # a pack shows its worst device


@dataclass(frozen=True)
class PackPlan:
    """How to start a pack. `open` takes the start time and, after a restart, where to go on."""

    subject: str
    open: Callable[[int, int | None], Sequence[Source]]
    live: bool = False  # has a real device, so its time is the host's
    finite: bool = False
    start_ns: int | None = None  # a replay keeps its own times; the rest start now
    fingerprint: str = ""  # a restart goes on where it was only if this is unchanged
    entry: Entry = field(default_factory=Entry)  # in the roster; its devices are in `open`'s order
    join: Callable[[Sequence[Source]], None] = lambda sources: None  # those worn together
    lead_s: float = 0.0  # a replayed pack begins this long after the first one on its clock

    @property
    def slots(self) -> list[int] | None:
        return [device.slot for device in self.entry.devices] or None


@dataclass
class PackState:
    """Stored in the outbox with each message, so that a restart repeats and skips nothing."""

    fingerprint: str
    start_ns: int
    first_seq: int  # of the first message made with these settings
    taken_ns: int | None = None
    until_ns: int = 0
    finished: bool = False  # played to its end
    ended: bool = False  # its last message was a final one
    names: dict[str, str] = field(default_factory=dict)  # by slot and its own name
    next_ns: dict[str, dict[str, int]] = field(default_factory=dict)  # by slot, then channel
    made_ns: int = 0  # by the host's clock
    change: str = ""  # the latest roster change whose event has been made
    max_bpm: float | None = None  # likewise
    mounting: str | None = None  # likewise
    simulated: bool = False  # likewise
    signed_out: bool = False
    stored: dict[str, Any] = field(default_factory=dict)  # each `Backfill`'s, by slot and address

    @classmethod
    def of(cls, lane: Lane) -> Self | None:
        return cls(**json.loads(lane.latest_state)) if lane.latest_state else None

    @property
    def reached_ns(self) -> int:
        """No sample is later."""
        return max(self.until_ns, self.taken_ns or 0)


class Pack:
    def __init__(
        self,
        sources: Sequence[Source],
        state: PackState,
        slots: Sequence[int] | None = None,
        folder: Path = Path(),
    ) -> None:
        """Other people's recordings that are found on its devices are saved in `folder`."""
        self.state, self._folder = state, folder
        self.backfills: dict[int, Backfill] = {}  # by slot
        self.pauses = Pauses()
        self._restart_ns = state.taken_ns
        self._sampled_at: float | None = None
        self._worn: dict[Source, tuple[int, GapFinder]] = {}
        self._replacing: dict[Source, int] = {}  # since when
        self.wear(sources, slots)

    @property
    def sources(self) -> list[Source]:
        return list(self._worn)

    def wear(self, sources: Sequence[Source], slots: Sequence[int] | None) -> None:
        """From now on these. A device in the slot of an earlier one goes on with its channels."""
        worn, next_ns = {}, self.state.next_ns
        for slot, source in zip(slots or range(len(sources)), sources, strict=True):
            finder = GapFinder(next_ns.setdefault(str(slot), {}), partial(self._cause, source))
            if self._worn and source not in self._worn:
                self._replacing[source] = self.state.reached_ns
            if source.backfill and source not in self._worn:
                source.backfill.take_up(self.state.stored.get(_key(slot, source), {}), self._folder)
            worn[source] = self._worn.get(source, (slot, finder))
            for name in source.expected:  # so that the order in the settings decides, not the radio
                self._name_for(slot, name)
        self._worn = worn
        # One that comes back must begin anew: someone else may have worn it meanwhile.
        keys = {_key(slot, source) for source, (slot, _) in worn.items() if source.backfill}
        self.state.stored = {key: kept for key, kept in self.state.stored.items() if key in keys}
        self.backfills = {slot: s.backfill for s, (slot, _) in worn.items() if s.backfill}

    @property
    def finished(self) -> bool:
        return all(source.finished for source in self.sources)

    def _cause(self, source: Source, start_ns: int, end_ns: int) -> str:
        if source in self._replacing and start_ns <= self._replacing[source]:
            return "its device was replaced"
        if source.live and self._restart_ns is not None and start_ns <= self._restart_ns + NS:
            return "the gateway was not running"
        paused = self.pauses.cause(start_ns, end_ns) if source.live else None
        return paused or source.gap_cause(start_ns, end_ns)

    def _with_true_cause(self, event: Event) -> Event:
        """A device with no waveform reports its own gaps, and knows only that its link was lost."""
        if event.kind != "gap":
            return event
        end_ns = event.time_ns + round((event.duration_s or 0) * NS)
        return replace(event, text=self.pauses.cause(event.time_ns, end_ns) or event.text)

    def take(self, until_ns: int, last: bool = False) -> Batch:
        """All that is new. The `last` batch, and that of a finished pack, holds nothing back."""
        blocks: list[Block] = []
        events: list[Event] = []
        batches = {source: source.take(until_ns) for source in self._worn}
        for source, batch in batches.items():
            slot, finder = self._worn[source]
            own = [self._named(slot, block) for block in batch.blocks if len(block.values)]
            gaps = finder(own)
            blocks += own
            events += map(self._with_true_cause, batch.events) if source.live else batch.events
            events += () if source.records_gaps else gaps
        state = self.state
        state.ended = last or self.finished
        if state.ended:
            ends = [int(block.time_ns[-1]) + 1 for block in blocks]
            promise_ns = max([batch.until_ns for batch in batches.values()] + ends)
            for source, (_, finder) in self._worn.items():
                events += [] if source.records_gaps else finder.finish(promise_ns)
        else:
            running = batches.items()
            promise_ns = min(batch.until_ns for source, batch in running if not source.finished)
        state.taken_ns, state.until_ns = until_ns, max(state.until_ns, promise_ns)
        if blocks:
            self._sampled_at = time.monotonic()
        packets = tuple(packet for batch in batches.values() for packet in batch.packets)
        return Batch(state.until_ns, tuple(blocks), tuple(events), packets)

    def take_stored(self, until_ns: int) -> Batch:
        """After `take`: what its devices have given back for earlier gaps."""
        batches, self.state.stored = [Batch(0)], {}
        for source, (slot, _) in self._worn.items():
            if source.backfill:
                batch = source.backfill.take(until_ns)
                blocks = tuple(self._named(slot, block) for block in batch.blocks)
                batches.append(replace(batch, blocks=blocks))
                if not (self.state.ended and source.live):
                    self.state.stored[_key(slot, source)] = source.backfill.dumped()
        return Batch.join(batches)

    def _name_for(self, slot: int, own_name: str) -> str:
        """A channel keeps its name unless another device of the pack has taken it."""
        names, key = self.state.names, f"{slot}/{own_name}"
        if key not in names:
            taken, stem = set(names.values()), re.sub(r"_\d+$", "", own_name)
            choices = chain([own_name], (f"{stem}_{n}" for n in count(2)))
            names[key] = next(name for name in choices if name not in taken)
        return names[key]

    def _named(self, slot: int, block: Block) -> Block:
        name = self._name_for(slot, block.channel.name)
        if name == block.channel.name:
            return block
        return Block(replace(block.channel, name=name), block.time_ns, block.values)

    def status(self) -> PackStatus:
        """Its gateway adds whose it is, and what waits in the outbox."""
        devices = [_sendable(source.status) for source in self._worn]
        tallies = {n: t for _, finder in self._worn.values() for n, t in finder.tallies.items()}
        lost = sum(tally.lost for tally in tallies.values())
        expected = lost + sum(tally.samples for tally in tallies.values())
        batteries = [device.battery_pct for device in devices if device.battery_pct is not None]
        age_s = None if self._sampled_at is None else round(time.monotonic() - self._sampled_at, 2)
        link = min((device.link for device in devices), key=_LINK_ORDER.index)
        return PackStatus(
            link="ended" if self.state.ended else link,
            battery_pct=min(batteries, default=None),
            loss_pct=round(100 * lost / expected, 3) if expected else 0.0,
            data_age_s=age_s,
            devices=tuple(devices),
            channels={n: ChannelStatus(t.rate_hz, t.measured_rate_hz) for n, t in tallies.items()},
        )


def _key(slot: int, source: Source) -> str:
    return f"{slot}/{source.status.address}"


def _sendable(status: DeviceStatus) -> DeviceStatus:
    """A device's wild battery level must not have the whole pack's status refused."""
    charge = status.battery_pct
    return status if charge is None or 0 <= charge <= 100 else replace(status, battery_pct=None)
