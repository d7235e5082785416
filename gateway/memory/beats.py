"""The holes in a device's beat intervals, and which stored intervals belong in them.

Intervals carry no time. A hole is known by the live ones on both sides of it. It is filled only if
the stored ones repeat both sides, with just the hole's length between them, in one way alone.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bus.messages.records import NS, Block, Floats
from gateway.devices.decoder import BEAT_INTERVAL, HEART_RATE

MAX_HOLES = 100  # as for waveforms: beyond this many, the shortest stays a gap
SIDE = 10  # intervals kept from each side; a racing heart's differ by only a few ms
FEWEST = 3  # on either side, as when the link comes and goes
SAME_MS = 1.0  # live intervals may be in 1/1024 s where stored ones are in ms
# A live beat's time can be 0.7 s off, at either side. The device's clock adds its own error.
SLACK_MS, DRIFT = 1500.0, 0.001
PLAUSIBLE_MS = (150.0, 4000.0)
_BREAK = 1.02  # a step this much longer than its interval is more than a correction of the clock


@dataclass
class BeatHole:
    start_ns: int  # the last beat before it
    end_ns: int  # the beat that ends the first interval after it
    before: list[float]
    after: list[float] = field(default_factory=list)

    @property
    def length_ns(self) -> int:
        return max(self.end_ns - self.start_ns - round(self.after[0] * 1e6), 0)


class BeatHoles:
    """Of one device. `state` is what `dumped` gave, and counts as a break."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.holes = [BeatHole(*fields) for fields in state.get("holes", ())]
        self._recent: list[float] = list(state.get("recent", ()))  # since the last break
        self._last_ns: int = state.get("last_ns", 0)
        self._broken = bool(self._recent)
        self._growing: BeatHole | None = None  # its far side is still arriving

    def dumped(self) -> dict[str, Any]:
        holes = [astuple(hole) for hole in self.holes]
        return {"holes": holes, "recent": self._recent, "last_ns": self._last_ns}

    @property
    def open_since_ns(self) -> int | None:
        """The last beat before a break, until enough have followed to match by."""
        return self._last_ns if self._broken or self._growing else None

    def on_break(self) -> None:
        self._broken, self._growing = bool(self._recent), None

    def on_live(self, block: Block) -> None:
        for time_ns, value in zip(block.time_ns.tolist(), block.values.tolist(), strict=True):
            if self._recent and (self._broken or time_ns - self._last_ns > _BREAK * value * 1e6):
                self._growing = BeatHole(self._last_ns, time_ns, self._recent)
                self.holes.append(self._growing)
                self._recent, self._broken = [], False
            self._recent = [*self._recent[1 - SIDE :], round(value, 2)]
            self._last_ns = time_ns
            if self._growing:
                self._growing.after = self._recent
                self._growing = self._growing if len(self._recent) < SIDE else None
            if len(self.holes) > MAX_HOLES:
                self.holes.remove(min(self.holes, key=lambda hole: hole.length_ns))

    def give_up_all(self) -> None:
        self.holes, self._growing = [], None
        if self._broken:
            self._recent, self._broken = [], False

    def place(self, intervals_ms: Floats, rates_bpm: Floats | None = None) -> Iterator[Block]:
        """The missing ones among a recording's intervals, which from then on they are not.
        `rates_bpm` has the heart rate that came with each, or NaN."""
        for hole in list(self.holes):
            if (found := missing(hole, intervals_ms)) is None:
                continue
            self.holes.remove(hole)
            self._growing = None if self._growing is hole else self._growing
            steps = np.cumsum([*intervals_ms[found], hole.after[0]])
            since_ns = steps[:-1] / steps[-1] * (hole.end_ns - hole.start_ns)
            times = hole.start_ns + np.rint(since_ns).astype(np.int64)
            yield Block(BEAT_INTERVAL, times, intervals_ms[found])
            if rates_bpm is not None:
                yield Block(HEART_RATE, times, rates_bpm[found])[~np.isnan(rates_bpm[found])]


def missing(hole: BeatHole, stored_ms: Floats) -> slice | None:
    """Where a hole's intervals stand among the stored ones, if that is sure."""
    if min(len(hole.before), len(hole.after)) < FEWEST:
        return None
    firsts = _places(hole.before, stored_ms) + len(hole.before)
    ends = _places(hole.after, stored_ms)
    sums_ms = np.concatenate(([0.0], np.cumsum(stored_ms)))
    length_ms = (hole.end_ns - hole.start_ns) / NS * 1000 - hole.after[0]
    slack_ms = SLACK_MS + DRIFT * length_ms
    low = sums_ms[ends].searchsorted(sums_ms[firsts] + max(length_ms - slack_ms, 0))
    high = sums_ms[ends].searchsorted(sums_ms[firsts] + length_ms + slack_ms, "right")
    if (high - low).sum() != 1:
        return None
    at = int((high - low).argmax())
    found = slice(int(firsts[at]), int(ends[low[at]]))
    plausible = (stored_ms[found] >= PLAUSIBLE_MS[0]) & (stored_ms[found] <= PLAUSIBLE_MS[1])
    return found if plausible.all() else None


def _places(side_ms: list[float], stored_ms: Floats) -> Any:
    if len(stored_ms) < len(side_ms):
        return np.empty(0, np.int64)
    windows = sliding_window_view(stored_ms, len(side_ms))
    likely = np.flatnonzero(np.abs(windows[:, 0] - side_ms[0]) <= SAME_MS)
    return likely[(np.abs(windows[likely] - side_ms) <= SAME_MS).all(axis=1)]
