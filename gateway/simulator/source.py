"""The `simulated` device: a trainee's sensors, sent and received as `open-pack` bytes."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import partial

from bus.messages.records import NS, Batch, Event, join_blocks
from gateway.devices.open_pack import DESCRIPTION, OpenPack, Transmitter
from gateway.packs.source import DeviceStatus, Source
from gateway.simulator.resending import Resending
from gateway.simulator.sensors import BATTERY, CHANNELS, FORMATS, Stretch
from gateway.simulator.settings import SimulatedSettings
from gateway.simulator.trainee import Trainee

_STRETCH_S = 20  # rendered at a time: longer is cheaper a second, and holds more memory a pack
_SILENT, _LOSS = "simulated silence", "simulated packet loss"


class _Held:
    """A rendered batch that is given out piece by piece, at half the cost of splitting it."""

    def __init__(self, batch: Batch) -> None:
        self.until_ns, self._blocks, self._events = batch.until_ns, batch.blocks, batch.events
        self._times = [block.time_ns.data for block in batch.blocks]
        self._given = [0] * len(batch.blocks)

    def take(self, until_ns: int) -> Batch:
        blocks, events = [], self._events
        for k, (block, first) in enumerate(zip(self._blocks, self._given, strict=True)):
            if (end := bisect_left(self._times[k], until_ns, first)) > first:
                blocks.append(block[first:end])
                self._given[k] = end
        due = bisect_left(events, until_ns, key=lambda event: event.time_ns)
        self._events = events[due:]
        return Batch(until_ns, tuple(blocks), events[:due])

    def rest(self) -> Batch:
        blocks = (block[first:] for block, first in zip(self._blocks, self._given, strict=True))
        return Batch(self.until_ns, tuple(blocks), self._events)


class SimulatedSource(Source):
    """An endless pack that began at `start_ns`. With `from_ns`, it skips what lies before that.
    With `hidden`, it gives only the samples of its silences."""

    def __init__(
        self,
        settings: SimulatedSettings,
        start_ns: int,
        from_ns: int | None = None,
        hidden: bool = False,
    ) -> None:
        self.trainee = Trainee(settings)
        self.status = DeviceStatus("simulated", link="up")
        self._start_ns, self._hidden = start_ns, hidden
        self._from_ns = self._taken_ns = max(start_ns, start_ns if from_ns is None else from_ns)
        self._transmitter = Transmitter(CHANNELS, FORMATS, mtu=65_535)
        self._decoder = OpenPack()
        self._decoder.feed(DESCRIPTION, self._transmitter.description)
        self._silences_ns = [
            (self._time_ns(start_s), self._time_ns(end_s))
            for start_s, end_s in self.trainee.spans_s("silence")
        ]
        # Stretches end at seconds that depend on the seed, so that packs do not all render at once.
        second = (self._from_ns - start_ns) // NS
        self._rendered_s = second - (second - self.trainee.seed) % _STRETCH_S
        self._held = _Held(Batch(self._from_ns))
        if settings.stored and not hidden:
            replay = partial(SimulatedSource, settings, start_ns, hidden=True)
            self.backfill = Resending(start_ns, self._silences_ns, replay)
            self.status.memory = self.backfill.status

    def take(self, until_ns: int) -> Batch:
        until_ns = self._taken_ns = max(until_ns, self._taken_ns)
        if self._held.until_ns < until_ns:
            parts = [self._held.rest()]
            while parts[-1].until_ns < until_ns:
                parts.append(self._render().split(self._from_ns)[1])
            self._held = _Held(Batch.join(parts))
        batch = self._held.take(until_ns)
        for block in batch.blocks:
            if block.channel.name == BATTERY.name:
                self.status.battery_pct = float(block.values[-1])
        silent = any(start < until_ns <= end for start, end in self._silences_ns)
        self.status.link, self.status.detail = ("down", _SILENT) if silent else ("up", "")
        self.status.reconnects = sum(end < until_ns for _, end in self._silences_ns)
        return batch

    def gap_cause(self, start_ns: int, end_ns: int) -> str:
        silent = any(down < end_ns and start_ns < up for down, up in self._silences_ns)
        return _SILENT if silent or not self.trainee.settings.packet_loss_pct else _LOSS

    def _time_ns(self, time_s: float) -> int:
        return self._start_ns + round(time_s * NS)

    def _render(self) -> Batch:
        start_s, end_s = max(self._rendered_s, 0), self._rendered_s + _STRETCH_S
        self._rendered_s = end_s
        sections = Stretch(self.trainee, start_s, end_s).sections(self._hidden)
        packets = self._transmitter.packets(
            (CHANNELS.index(channel), first_s * NS, counts) for channel, first_s, counts in sections
        )
        blocks = self._decoder.exact_blocks(packets, self._start_ns)
        start_ns, end_ns = self._time_ns(start_s), self._time_ns(end_s)
        events = [e for e in self._events(start_s, end_s) if start_ns <= e.time_ns < end_ns]
        events.sort(key=lambda event: event.time_ns)
        return Batch(end_ns, join_blocks(blocks), tuple(events))

    def _events(self, start_s: int, end_s: int) -> Iterator[Event]:
        """At least the events of this stretch."""
        for number, at_s, activity, duration_s in self.trainee.schedule.phases_from(start_s - 1):
            if at_s > end_s:
                break
            yield Event(self._time_ns(at_s), "marker", activity, f"phase-{number}", "", duration_s)
        for down_ns, up_ns in self._silences_ns:
            yield Event(down_ns, "link", f"link down: {_SILENT}", "simulated", "down")
            yield Event(up_ns, "link", "link up", "simulated", "up")
