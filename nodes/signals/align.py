"""The entrance of every graph: batches of timestamped samples become frames on even grids."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Batch, Block, Channel, Floats
from nodes.frame import TICK_S, Frame, Readings, Signal, grid_index
from nodes.kernels import Floats1, Integers1, kernel

TICK_NS = TICK_S * NS
MAX_FRAME_S = 240  # longer frames spread the cost per call, and hold more memory
# After this long without a sample, frames stop until the next one. So a night's pause, or one wild
# timestamp, costs a bounded number of empty rows.
IDLE_S = 6 * 3600
MAX_PENDING_SAMPLES = 4_000_000  # a channel's samples ahead of the promise; beyond, not analysed
# No sensor reads more, and squaring it would overflow: such a sample counts as missing.
_LARGEST, _LARGEST_G = 1e100, 1e9


class _Lane:
    """One channel's samples that have not been framed yet, timed from 1970."""

    def __init__(self, channel: Channel) -> None:
        self.channel = replace(channel, scale=1.0, offset=0.0)
        self.rate_hz = channel.rate_hz  # as last declared; the grid keeps the first
        self.times = [np.empty(0, np.int64)]
        self.values = [np.empty(0)]
        self.pending = 0
        self.first_ns = 0
        self.last_ns: int | None = None
        self.framed_ns = 0  # the last sample that went into a frame

    def add(self, block: Block, framed_ns: int | None) -> int:
        """Queue a block. Returns how many samples came too late, or out of order, to be used."""
        times, values = block.time_ns, block.physical
        floor = self.last_ns if self.last_ns is not None else int(times[0]) - 1
        if framed_ns is not None:
            floor = max(floor, framed_ns - 1)
        if times[0] <= floor or not _rises(times):
            fresh = times > np.maximum.accumulate(np.concatenate(([floor], times[:-1])))
            times, values = times[fresh], values[fresh]
        if not len(times) or self.pending > MAX_PENDING_SAMPLES:
            return len(block)
        if self.last_ns is None:
            self.first_ns = int(times[0])
        self.last_ns = int(times[-1])
        self.rate_hz = block.channel.rate_hz or self.rate_hz
        self.times.append(times)
        self.values.append(values)
        self.pending += len(times)
        return len(block) - len(times)

    def _take(self, end_ns: int, keep: int) -> tuple[Any, Floats]:
        """The samples before `end_ns`; the last `keep` of them also stay for the next frame."""
        times = np.concatenate(self.times) if len(self.times) > 1 else self.times[0]
        values = np.concatenate(self.values) if len(self.values) > 1 else self.values[0]
        cut = int(times.searchsorted(end_ns))
        rest = max(cut - keep, 0)
        if cut:
            self.framed_ns = int(times[cut - 1])
        self.times, self.values, self.pending = [times[rest:]], [values[rest:]], len(times) - rest
        return times[:cut], values[:cut]

    def next_ns(self, from_ns: int) -> int | None:
        waiting = (times[times >= from_ns] for times in self.times)
        return next((int(times[0]) for times in waiting if len(times)), None)

    def readings(self, origin_ns: int, end_s: int) -> Readings:
        times, values = self._take(origin_ns + end_s * NS, keep=0)
        return Readings(self.channel, (times - origin_ns) / NS, values)

    def signal(self, origin_ns: int, start_s: int, end_s: int) -> Signal:
        """Interpolate onto the grid one period late, so that both neighbours have arrived."""
        rate_hz = self.channel.rate_hz
        index = grid_index(start_s, rate_hz)
        count = grid_index(end_s, rate_hz) - index
        times, values = self._take(origin_ns + end_s * NS, keep=4)
        grid = _on_grid(
            times, values, origin_ns, index, count, NS / rate_hz, NS / self.rate_hz, self.first_ns
        )
        _blank_beyond(grid, _LARGEST_G if self.channel.kind == "acc" else _LARGEST)
        return Signal(self.channel, rate_hz, index, grid, 1 / rate_hz)


@kernel
def _blank_beyond(values: Floats1, largest: float) -> None:
    for i in range(len(values)):
        values[i] = values[i] if abs(values[i]) <= largest else math.nan


@kernel
def _rises(times: Integers1) -> bool:
    falls = 0
    for i in range(1, len(times)):
        falls += times[i] <= times[i - 1]
    return not falls


@kernel
def _on_grid(
    times: Integers1,
    values: Floats1,
    origin_ns: int,
    index: int,
    count: int,
    grid_ns: float,
    period_ns: float,
    first_ns: int,
) -> Floats1:
    """`count` points from `index` on, timed as by `sample_offsets_ns`; NaN in a gap."""
    grid, after, gap_ns = np.empty(count), 0, GAP_PERIODS * period_ns
    for i in range(count):
        wanted = origin_ns + int(np.rint((index + i - 1) * grid_ns))
        while after < len(times) and times[after] <= wanted:
            after += 1
        if after and times[after - 1] == wanted:
            grid[i] = values[after - 1]
            continue
        # A neighbour from a later tick may not have arrived yet, so it is never used.
        tick = int(np.rint((index + i) * grid_ns)) // TICK_NS
        seen = after < len(times) and times[after] < origin_ns + (tick + 1) * TICK_NS
        if not after:  # before the first sample only the one period of delay is filled in
            grid[i] = values[0] if seen and first_ns - wanted <= gap_ns else math.nan
            continue
        age_ns, value = wanted - times[after - 1], values[after - 1]
        spacing_ns = times[after] - times[after - 1] if seen else age_ns + 0.75 * period_ns
        if seen:
            value += (values[after] - value) / spacing_ns * age_ns
        grid[i] = value if spacing_ns <= gap_ns else math.nan
    return grid


class Aligner:
    """Cuts one subject's samples into frames of whole ticks, whatever blocks they came in.

    Give `origin_ns` and `start_s` to take up a recording in the middle.
    """

    def __init__(
        self,
        subject: str,
        origin_ns: int | None = None,
        start_s: int = 0,
        memo: dict[str, Any] | None = None,
    ) -> None:
        self.subject = subject
        self.origin_ns = origin_ns
        self.position_s = start_s
        self.memo = {} if memo is None else memo
        self.late_samples = 0
        self._lanes: dict[str, _Lane] = {}

    def expect(self, channel: Channel) -> None:
        """When taking up a recording: this channel began earlier, even if it is silent now."""
        assert self.origin_ns is not None
        lane = self._lanes[channel.name] = _Lane(channel)
        lane.first_ns = self.origin_ns
        lane.last_ns = lane.framed_ns = self.origin_ns + self.position_s * NS - 1

    def __call__(self, batch: Batch) -> Iterator[Frame]:
        """The frames that this batch completes."""
        framed_ns = None if self.origin_ns is None else self.origin_ns + self.position_s * NS
        for block in batch.blocks:
            if len(block):
                name = block.channel.name
                if name not in self._lanes:
                    self._lanes[name] = _Lane(block.channel)
                self.late_samples += self._lanes[name].add(block, framed_ns)
        return self._frames(batch.until_ns)

    def _frames(self, until_ns: int) -> Iterator[Frame]:
        lanes = [lane for _, lane in sorted(self._lanes.items()) if lane.last_ns is not None]
        if self.origin_ns is None:
            first_ns = min((lane.first_ns for lane in lanes), default=until_ns)
            if first_ns >= until_ns:
                return
            self.origin_ns = first_ns
        origin_ns = self.origin_ns
        # A microsecond of slack forgives the rounding of a recording's length.
        ready_s = (until_ns - origin_ns + 1000) // TICK_NS * TICK_S
        while (start_s := self.position_s) < ready_s:
            entries = [(lane.first_ns - origin_ns) // TICK_NS * TICK_S for lane in lanes]
            end_s = min(ready_s, start_s + MAX_FRAME_S, *(s for s in entries if s > start_s))
            framed_ns = max([origin_ns, *(lane.framed_ns for lane in lanes)])
            idle_s = (framed_ns - origin_ns) // TICK_NS * TICK_S + IDLE_S
            if start_s < idle_s:
                end_s = min(end_s, idle_s)
            else:
                coming = (lane.next_ns(origin_ns + start_s * NS) for lane in lanes)
                next_ns = min((ns for ns in coming if ns is not None), default=None)
                if next_ns is None:
                    return
                if (next_s := (next_ns - origin_ns) // TICK_NS * TICK_S) > start_s:
                    if next_s >= ready_s:
                        return
                    self.position_s = next_s
                    continue
            raw, readings = {}, {}
            for lane, entry_s in zip(lanes, entries, strict=True):
                if entry_s > start_s:
                    continue
                if lane.channel.is_waveform:
                    raw[lane.channel.name] = lane.signal(origin_ns, start_s, end_s)
                else:
                    readings[lane.channel.name] = lane.readings(origin_ns, end_s)
            self.position_s = end_s
            yield Frame(
                start_s,
                end_s,
                dict(raw),
                raw,
                readings,
                {},
                self.subject,
                origin_ns,
                memo=self.memo,
            )
