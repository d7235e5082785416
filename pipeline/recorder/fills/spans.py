"""Which spans were filled, and what is left of the gaps that they lie in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Batch, Channel, Event
from bus.messages.tables import FILL
from storage.archive.bookkeeping.losses import CAUSES, STAGGER_NS, Stretch, period_ns
from storage.archive.layout.manifest import StoredSubject

_FILLED = "Filled from the device's memory"
_USUAL_STEPS = 3  # a pause between readings counts as one from this many of their usual steps on


class Runs:
    """Where each of a subject's channels has samples without a break, as batches pass."""

    def __init__(self, stored: StoredSubject) -> None:
        self.channels: dict[str, Channel] = {}
        self._runs: dict[str, list[list[int]]] = {}  # each one's start, end and samples
        self._end_ns = stored.end_ns
        self.pauses_ns = {
            own.sent_as: _USUAL_STEPS * (own.last_ns - own.first_ns) // max(own.samples, 1)
            for own in stored.channels.values()
        }

    def add(self, batch: Batch) -> None:
        for block in batch.blocks:
            channel, time_ns = block.channel, block.time_ns
            self.channels[channel.name] = channel
            step_ns = period_ns(channel)
            slack_ns = (GAP_PERIODS - 1) * step_ns if channel.is_waveform else STAGGER_NS
            runs = self._runs.setdefault(channel.name, [])
            for part in np.split(
                time_ns, 1 + np.flatnonzero(np.diff(time_ns) > step_ns + slack_ns)
            ):
                if not runs or part[0] - runs[-1][1] > slack_ns:
                    runs.append([int(part[0]), 0, 0])
                runs[-1][1:] = max(runs[-1][1], int(part[-1]) + step_ns), runs[-1][2] + len(part)

    def holes(self, name: str) -> list[Stretch]:
        """After its first sample. A waveform that ends early has one up to the subject's end."""
        runs = self._runs.get(name, [])
        holes = [(before[1], after[0]) for before, after in pairwise(runs)]
        if runs and self.channels[name].is_waveform and runs[-1][1] < self._end_ns - STAGGER_NS:
            holes.append((runs[-1][1], self._end_ns))
        return holes

    def as_fills(self) -> Iterator[Event]:
        for name, runs in self._runs.items():
            pause_ns = 0 if self.channels[name].is_waveform else self.pauses_ns[name]
            spans: list[list[int]] = []
            for start_ns, end_ns, samples in runs:
                if not spans or start_ns - spans[-1][1] > pause_ns:
                    spans.append([start_ns, 0, 0])
                spans[-1][1:] = end_ns, spans[-1][2] + samples
            for start_ns, end_ns, samples in spans:
                yield Event(start_ns, FILL, _FILLED, name, "", (end_ns - start_ns) / NS, samples)


def extent(event: Event) -> Stretch:
    return event.time_ns, event.time_ns + round((event.duration_s or 0) * NS)


def _overlap(one: Stretch, other: Stretch) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def is_part_of(part: Stretch, whole: Stretch) -> bool:
    """As far as one gap stands for all of a device's channels."""
    near = part[0] >= whole[0] - STAGGER_NS and part[1] <= whole[1] + STAGGER_NS
    return near and _overlap(part, whole)


def fills_in(gap: Event, fills: Sequence[Event]) -> list[Event]:
    """Those of the channel that it names. A gap that names none may have struck any."""
    own = (fill for fill in fills if gap.key in ("", fill.key) and gap.text not in CAUSES)
    return [fill for fill in own if _overlap(extent(fill), extent(gap))]


def left_of(
    filled: Sequence[Event], others: Sequence[Event], fills: Sequence[Event], held: Runs
) -> list[Event]:
    """The gaps that stand in place of the `filled` ones, beside the `others`.

    A gap names only the channel that showed it first, and the device's others may still lack it.
    """
    holes = {name: held.holes(name) for name in held.channels}
    left = [
        _cut(gap, hole, gap.key)
        for gap in filled
        for hole in holes.get(gap.key, ())
        if _overlap(hole, extent(gap))
    ]
    told = [extent(gap) for gap in (*others, *left)]
    for gap in filled:
        whole = extent(gap)
        came = {held.channels[fill.key].kind for fill in fills_in(gap, fills)}
        needless = {"battery", "heart_rate"} if "beat_interval" in came else {"battery"}
        for name, channel in held.channels.items():
            for hole in (hole for hole in holes[name] if _overlap(hole, whole)):
                if channel.is_waveform:
                    lacks = is_part_of(hole, whole) and not any(is_part_of(hole, t) for t in told)
                else:  # only a device with no waveform has gaps of readings
                    unusual = hole[1] - hole[0] > held.pauses_ns[name] or is_part_of(whole, hole)
                    lacks = unusual and not gap.key and channel.kind not in needless
                rest = _cut(gap, hole, name)
                if lacks and not any(is_part_of(extent(rest), extent(known)) for known in left):
                    left.append(rest)
    return left


def _cut(gap: Event, hole: Stretch, channel: str) -> Event:
    start_ns, end_ns = max(gap.time_ns, hole[0]), min(extent(gap)[1], hole[1])
    return replace(gap, time_ns=start_ns, key=channel, duration_s=(end_ns - start_ns) / NS)
