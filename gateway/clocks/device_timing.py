"""Everything that one device measures, on the host's timeline. No I/O, and no clock of its own."""

from collections import deque
from collections.abc import Callable
from itertools import groupby

import numpy as np

from bus.messages.records import NS, Batch, Block, Event, join_blocks
from gateway.clocks.beat_clock import BeatClock
from gateway.clocks.device_clock import DeviceClock
from gateway.clocks.stream_clock import PATIENCE_S, Shared, Stamped, StreamClock
from gateway.devices.decoder import Decoded, Run, Timing

SYNC_EVERY_S = 60
START_S = 3  # after connecting, results wait this long for the first packet of each stream
FIRST_FRAME_S = 2  # after that, they stay this far behind, as a first frame reaches back
MAX_WAITING_BLOCKS = 200_000  # far more than a minute of any device; beyond it samples are dropped
# Readings carry no time. Once stamped packets come this late, readings are dated back by as much.
DELAYED_S = 0.25
HOLD_S = 1.0  # after a stall, a reading waits this long for a stamped packet to tell the delay
LAG_WINDOW_S = 2.0  # the lag is that of the earliest packet in this time
NOTABLE_LAG_S = 1.0


class DeviceTiming:
    def __init__(self, timing: Timing, name: str) -> None:
        self.dropped_samples = 0
        self.drift_ppm: float | None = None  # positive if the device's clock runs fast
        self.uncertainty_ms: float | None = None
        self.lag_s: float | None = None  # if the device has a clock or counter to tell by
        self.streams: dict[str, StreamClock] = {}
        self._shared = Shared(timing, name)
        self._beats = BeatClock(self._shared.blocks)
        self._last_ns: dict[str, int] = {}  # by channel
        self._connected_ns: int | None = None
        self._until_ns = 0
        self._announced: DeviceClock | None = None
        self._announced_ns = self._lag_told_ns = 0
        self._heard_ns = self._delay_ns = self._reached_ns = 0
        self._lateness: deque[tuple[int, float]] = deque(maxlen=256)  # arrival, seconds
        self._held: list[tuple[Decoded, int]] = []

    @property
    def repeats(self) -> int:
        return self._shared.repeats

    def report_to(self, listener: Callable[[Stamped], None]) -> None:
        self._shared.on_stamped = listener

    def connect(self, now_ns: int) -> None:
        self._connected_ns = now_ns

    def disconnect(self) -> None:
        self._release()
        self._connected_ns, self._delay_ns, self.lag_s = None, 0, None
        self._lateness.clear()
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
        self._heard_ns = arrival_ns
        if decoded.runs:
            self._note_clock(decoded.runs[-1], arrival_ns)
            self._note_lag(self.streams[decoded.runs[-1].stream], arrival_ns)
        if decoded.readings or decoded.intervals_ms:
            self._held.append((decoded, arrival_ns))
        if not self._stalled(arrival_ns):
            self._reached_ns = arrival_ns - self._delay_ns
            self._release()

    def _stalled(self, now_ns: int) -> bool:
        if self.lag_s is None:
            return False
        overdue_s = min(stream.overdue_s(now_ns) for stream in self.streams.values())
        return DELAYED_S < overdue_s < PATIENCE_S

    def _release(self) -> None:
        for decoded, arrival_ns in self._held:
            # The delay is known only to a frame, so results may already stand a little later.
            sent = np.array([min(max(arrival_ns - self._delay_ns, self._until_ns), arrival_ns)])
            for channel, value in decoded.readings:
                self._shared.blocks.append(Block(channel, sent, np.array([value * 1.0])))
            if decoded.intervals_ms:
                self._beats.add(decoded.intervals_ms, arrival_ns, self._delay_ns)
        self._held.clear()

    def _note_lag(self, stream: StreamClock, arrival_ns: int) -> None:
        if self._shared.timing == "count" or not stream.nominal_hz:
            return
        lateness = self._lateness
        self._delay_ns = round(stream.lateness_s * NS) if stream.lateness_s > DELAYED_S else 0
        # Kept rising, so that the first is the least.
        while lateness and lateness[-1][1] >= stream.lateness_s:
            lateness.pop()
        lateness.append((arrival_ns, stream.lateness_s))
        while arrival_ns - lateness[0][0] > LAG_WINDOW_S * NS:
            lateness.popleft()
        self.lag_s = lag_s = round(max(lateness[0][1], 0.0), 2)
        if lag_s >= NOTABLE_LAG_S and arrival_ns - self._lag_told_ns > SYNC_EVERY_S * NS:
            self._lag_told_ns, name = arrival_ns, self._shared.name
            text = f"{name}: its data arrives {lag_s:.1f} s late; times follow its own clock"
            event = Event(arrival_ns - self._delay_ns, "clock", text, name, "lag", value=lag_s)
            self._shared.events.append(event)

    def take(self, now_ns: int, starting: bool = False) -> Batch:
        """`starting` says that some stream has yet to send its first frame."""
        for stream in self.streams.values():
            stream.poll(now_ns)
        if self._held and now_ns - self._held[0][1] > HOLD_S * NS:
            self._release()
        silent = now_ns - self._heard_ns > (PATIENCE_S + HOLD_S) * NS
        promises = [now_ns, self._beats.promise_ns(now_ns, now_ns if silent else self._reached_ns)]
        promises += [arrival_ns - self._delay_ns for _, arrival_ns in self._held[:1]]
        promises += [stream.promise_ns(now_ns) for stream in self.streams.values()]
        if self._connected_ns is not None and now_ns - self._connected_ns < START_S * NS:
            promises.append(self._connected_ns)
        if starting:
            promises.append(now_ns - self._delay_ns - FIRST_FRAME_S * NS)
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
