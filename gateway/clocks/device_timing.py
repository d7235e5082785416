"""Everything that one device measures, on the host's timeline. No I/O, and no clock of its own."""

from itertools import groupby

import numpy as np

from bus.records import NS, Batch, Block, Event, join_blocks
from gateway.clocks.beat_clock import BeatClock
from gateway.clocks.device_clock import DeviceClock
from gateway.clocks.stream_clock import Shared, StreamClock
from gateway.devices.decoder import Decoded, Run, Timing

SYNC_EVERY_S = 60
START_S = 3  # after connecting, results wait this long for the first packet of each stream
MAX_WAITING_BLOCKS = 200_000  # far more than a minute of any device; beyond it samples are dropped


class DeviceTiming:
    def __init__(self, timing: Timing, name: str) -> None:
        self.dropped_samples = 0
        self.drift_ppm: float | None = None  # positive if the device's clock runs fast
        self.uncertainty_ms: float | None = None
        self.streams: dict[str, StreamClock] = {}
        self._shared = Shared(timing, name)
        self._beats = BeatClock(self._shared.blocks)
        self._last_ns: dict[str, int] = {}  # by channel
        self._connected_ns: int | None = None
        self._until_ns = 0
        self._announced: DeviceClock | None = None
        self._announced_ns = 0

    def connect(self, now_ns: int) -> None:
        self._connected_ns = now_ns

    def disconnect(self) -> None:
        self._connected_ns = None
        self._beats.disconnect()
        for stream in self.streams.values():
            stream.disconnect()

    def add(self, decoded: Decoded, arrival_ns: int) -> None:
        if len(self._shared.blocks) > MAX_WAITING_BLOCKS:
            self.dropped_samples += len(decoded.readings) + len(decoded.intervals_ms)
            self.dropped_samples += sum(int(np.isfinite(run.values).sum()) for run in decoded.runs)
            return
        for run in decoded.runs:
            stream = self.streams.get(run.stream)
            if stream is None or stream.nominal_hz != run.channels[0].rate_hz:
                if stream:
                    stream.flush()
                stream = StreamClock(self._shared, run.channels[0].rate_hz)
                self.streams[run.stream] = stream
            stream.add(run, arrival_ns)
        if decoded.runs:
            self._note_clock(decoded.runs[-1], arrival_ns)
        for channel, value in decoded.readings:
            self._shared.blocks.append(
                Block(channel, np.array([arrival_ns]), np.array([value * 1.0]))
            )
        if decoded.intervals_ms:
            self._beats.add(decoded.intervals_ms, arrival_ns)

    def take(self, now_ns: int) -> Batch:
        for stream in self.streams.values():
            stream.poll(now_ns)
        promises = [now_ns, self._beats.promise_ns(now_ns)]
        promises += [stream.promise_ns(now_ns) for stream in self.streams.values()]
        if self._connected_ns is not None and now_ns - self._connected_ns < START_S * NS:
            promises.append(self._connected_ns)
        self._until_ns = max(self._until_ns, min(promises))
        batch = Batch(self._until_ns, self._joined(), tuple(self._shared.events))
        self._shared.blocks.clear()
        self._shared.events.clear()
        return batch

    def _joined(self) -> tuple[Block, ...]:
        """One block a channel, or one for each stretch in which its declaration holds."""
        by_name: dict[str, list[Block]] = {}
        for block in self._shared.blocks:
            by_name.setdefault(block.channel.name, []).append(self._rising(block))
        return tuple(
            joined
            for blocks in by_name.values()
            for _, alike in groupby(blocks, lambda block: block.channel)
            for joined in join_blocks(alike)
        )

    def _rising(self, block: Block) -> Block:
        """Readings that share a packet, or a stream declared anew, could otherwise overlap."""
        name = block.channel.name
        overlap_ns = self._last_ns.get(name, 0) - int(block.time_ns[0])
        if overlap_ns >= 0:
            block = Block(block.channel, block.time_ns + overlap_ns + 1000, block.values)
        self._last_ns[name] = int(block.time_ns[-1])
        return block

    def _note_clock(self, run: Run, arrival_ns: int) -> None:
        """Record device time against host time: when a clock begins, and then once a minute."""
        clock = self.streams[run.stream].clock
        if clock is None or clock is not self._shared.clock:
            return
        self.drift_ppm = round(-clock.slope / (1 + clock.slope) * 1e6, 1) + 0.0
        self.uncertainty_ms = round(clock.uncertainty_s(run.end_ns) * 1000, 1)
        begun = clock is not self._announced
        # A device whose clock jumps with every packet must not flood the events.
        if arrival_ns - self._announced_ns < (1 if begun else SYNC_EVERY_S) * NS:
            return
        if not begun:
            what = f"drift {self.drift_ppm:+g} ppm, uncertainty {self.uncertainty_ms:g} ms"
        elif self._announced and self._shared.timing == "clock":
            what = "its clock jumped or was reset; a new clock segment begins"
        else:
            what = "a clock segment begins"
        self._announced, self._announced_ns = clock, arrival_ns
        name = self._shared.name
        self._shared.events.append(
            Event(
                clock.host_ns(run.end_ns),
                "clock",
                f"{name}: {what}",
                name,
                "segment" if begun else "sync",
                duration_s=round(clock.lateness_s(run.end_ns, arrival_ns), 6),
                value=run.end_ns / NS,
            )
        )
