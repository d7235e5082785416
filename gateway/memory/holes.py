"""The holes in streams that carry their device's clock, and where stored samples go in them.

A hole is known by the live samples at its two edges, each with the device's time and ours. Stored
samples between those device times are the missing ones, and go on the line between the edges. So
none is stored twice, and a fetch that is begun again puts each where it would have gone before.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Block
from gateway.clocks.device_clock import WORST_CRYSTAL
from gateway.clocks.stream_clock import LONGEST_WARM_UP_S, MAX_SLEW, Stamped
from gateway.devices.decoder import Run

# All are written to the outbox with each message. Beyond this many, the shortest stays a gap.
MAX_HOLES = 300
_SAME_CLOCK_NS = 2 * NS  # clocks that began this close together are one; a restart takes longer
_STRETCH_NS = NS // 4  # what the edges' own errors can add to a hole's length
_READING_LATE_NS = NS  # a reading may follow its time by a quarter of this
_READING_HELD_NS = round(LONGEST_WARM_UP_S * NS) + _READING_LATE_NS  # before it is stamped


class Edge(NamedTuple):
    device_ns: int
    host_ns: int

    @property
    def zero_ns(self) -> int:
        """Our time when its clock read 0."""
        return self.host_ns - self.device_ns

    def is_on(self, zero_ns: int) -> bool:
        return abs(self.zero_ns - zero_ns) < _SAME_CLOCK_NS + WORST_CRYSTAL * self.device_ns


class Hole(NamedTuple):
    stream: str
    period_ns: int  # on the device's clock; 0 for readings that come when they come
    before: Edge
    after: Edge

    @property
    def length_ns(self) -> int:
        return self.after.host_ns - self.before.host_ns - self.period_ns

    @property
    def has_room(self) -> bool:
        return self.after.host_ns - self.before.host_ns > GAP_PERIODS * self.period_ns

    def span(self, zero_ns: int) -> tuple[int, int] | None:
        """The times between which its samples lie on the clock that began at `zero_ns`. If the
        device restarted within it, each of its clocks has only one edge."""
        before, after, whole_ns = self.before, self.after, self.length_ns + self.period_ns
        if before.is_on(zero_ns):
            return before.device_ns, (
                after.device_ns if after.is_on(zero_ns) else before.device_ns + whole_ns
            )
        if after.is_on(zero_ns):
            return max(after.device_ns - whole_ns, -NS), after.device_ns
        return None

    def host_times(self, device_ns: Any, zero_ns: int) -> Any:
        before, after = self.before, self.after
        theirs_ns, ours_ns = after.device_ns - before.device_ns, after.host_ns - before.host_ns
        if theirs_ns > 0 and abs(ours_ns - theirs_ns) <= _STRETCH_NS + MAX_SLEW * theirs_ns:
            since_ns = (device_ns - before.device_ns) * (ours_ns / theirs_ns)
            return before.host_ns + np.rint(since_ns).astype(np.int64)
        return device_ns + (before if before.is_on(zero_ns) else after).zero_ns


class Holes:
    """Of one device. `state` is what `dumped` gave, and counts as a break in every stream."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        last, holes = (state or {}).get("last", {}), (state or {}).get("holes", ())
        self.holes = [Hole(name, period, Edge(*a), Edge(*b)) for name, period, a, b in holes]
        self._last = {stream: (period, Edge(*edge)) for stream, (period, edge) in last.items()}
        self._broken: dict[str, int | None] = dict.fromkeys(self._last)  # when the link was back
        self.unheard: set[str] = set()  # streams of readings, whose very first may fall in a hole

    def dumped(self) -> dict[str, Any]:
        return {"last": self._last, "holes": self.holes}

    @property
    def open_since_ns(self) -> int | None:
        """Our time of the last sample before a break, until every stream has gone on."""
        return max((self._last[stream][1].host_ns for stream in self._broken), default=None)

    @property
    def zero_ns(self) -> int:
        """Our time when the clock that now runs read 0."""
        edges = (edge for _, edge in self._last.values())
        return max(edges, key=lambda edge: edge.host_ns, default=Edge(0, 0)).zero_ns

    def spans(self, zero_ns: int) -> list[tuple[str, int, int]]:
        """What is missing, as stream, from and to, on the clock that began at `zero_ns`."""
        found = ((hole.stream, hole.span(zero_ns)) for hole in self.holes)
        return [(stream, *span) for stream, span in found if span and span[0] < span[1]]

    def on_break(self) -> None:
        self._broken = dict.fromkeys(self._last)

    def on_live(self, stamped: Stamped) -> None:
        run, period_ns = stamped.run, round(stamped.period_ns)
        first = Edge(run.end_ns - (len(run) - 1) * period_ns, stamped.first_ns)
        while self.unheard:
            self._last.setdefault(self.unheard.pop(), (0, first))
        if run.after_loss:  # a lost message may have held any reading
            readings = (stream for stream, (period, _) in self._last.items() if not period)
            self._broken = {**dict.fromkeys(readings), **self._broken}
        if run.stream in self._last and (period_ns or run.stream in self._broken):
            self._add(Hole(run.stream, period_ns, self._last[run.stream][1], first))
        self._broken.pop(run.stream, None)
        self._last[run.stream] = period_ns, Edge(run.end_ns, stamped.last_ns)
        if self._broken:
            self._close_readings(Edge(run.end_ns, stamped.last_ns))

    def _close_readings(self, now: Edge) -> None:
        """The next reading may be minutes away, but other streams show that the link is back."""
        edge = Edge(*(ns - _READING_HELD_NS for ns in now))
        for stream, since_ns in list(self._broken.items()):
            period_ns, last = self._last[stream]
            if since_ns is None:
                self._broken[stream] = now.host_ns + _READING_LATE_NS
            elif not period_ns and edge.host_ns > max(since_ns, last.host_ns):
                self._add(Hole(stream, 0, last, edge))
                self._last[stream] = 0, edge
                del self._broken[stream]

    def _add(self, hole: Hole) -> None:
        if hole.has_room:
            self.holes.append(hole)
            if len(self.holes) > MAX_HOLES:
                self.holes.remove(min(self.holes, key=lambda hole: hole.length_ns))

    def give_up(self, before_ns: int) -> None:
        """Holes that had ended by this time of ours stay gaps."""
        self.holes = [hole for hole in self.holes if hole.after.host_ns > before_ns]

    def give_up_all(self) -> None:
        self._last = {s: last for s, last in self._last.items() if s not in self._broken}
        self.holes, self._broken = [], {}

    def place(self, run: Run, zero_ns: int) -> Iterator[Block]:
        """Those of a stored run's samples that are missing, which from then on they are not."""
        for hole in [hole for hole in self.holes if hole.stream == run.stream]:
            span, period_ns = hole.span(zero_ns), hole.period_ns
            if not span or not span[0] < run.end_ns < span[1] + len(run) * period_ns:
                continue
            theirs = run.end_ns - np.arange(len(run) - 1, -1, -1, dtype=np.int64) * period_ns
            ours, margin_ns = hole.host_times(theirs, zero_ns), period_ns // 2
            new = (theirs > span[0] + margin_ns) & (theirs < span[1] - margin_ns)
            new &= (ours > hole.before.host_ns) & (ours < hole.after.host_ns)
            if not new.any():
                continue
            theirs, ours = theirs[new], ours[new]
            self.holes.remove(hole)
            if period_ns or run.after_loss:
                self._add(hole._replace(after=Edge(int(theirs[0]), int(ours[0]))))
            self._add(hole._replace(before=Edge(int(theirs[-1]), int(ours[-1]))))
            for channel, values in zip(run.channels, run.values[:, new], strict=True):
                yield Block(channel, ours, values)[~np.isnan(values)]
