"""Finding the gaps in one device's samples, and how much it loses."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Block, Event

# A device's channels stop and start a packet or so apart. Within this, it is one gap.
_SAME_GAP_NS = 3 * NS

_Gap = tuple[int, int, str]  # start, end, channel


@dataclass
class Tally:
    """One waveform channel since the gateway started."""

    rate_hz: float = 0.0
    samples: int = 0
    steps: int = 0  # between neighbours with no gap
    steps_ns: int = 0
    lost: float = 0.0

    @property
    def measured_rate_hz(self) -> float | None:
        return round(self.steps * NS / self.steps_ns, 3) if self.steps_ns > 0 else None


class GapFinder:
    """`next_ns` holds when each channel's next sample is due; the outbox keeps it over restarts."""

    def __init__(self, next_ns: dict[str, int], cause: Callable[[int, int], str]) -> None:
        self.tallies: dict[str, Tally] = {}
        self._next_ns, self._cause = next_ns, cause
        self._reported: deque[tuple[int, int]] = deque(maxlen=32)

    def __call__(self, blocks: Iterable[Block]) -> list[Event]:
        gaps = [gap for block in blocks if block.channel.is_waveform for gap in self._find(block)]
        return self._events(gaps) if gaps else []

    def finish(self, end_ns: int) -> list[Event]:
        """Gaps that are still open when the pack stops."""
        gaps = [
            (ns, end_ns, name) for name, ns in self._next_ns.items() if ns < end_ns - _SAME_GAP_NS
        ]
        self._next_ns.update({name: end_ns for _, _, name in gaps})
        return self._events(gaps)

    def _find(self, block: Block) -> list[_Gap]:
        name, times = block.channel.name, block.time_ns
        tally = self.tallies.get(name) or self.tallies.setdefault(name, Tally())
        period_ns = round(NS / block.channel.rate_hz)
        first_ns, last_ns = times.item(0), times.item(-1)
        due_ns = self._next_ns.get(name, first_ns)
        gaps = []
        if first_ns - due_ns > (GAP_PERIODS - 1) * period_ns:
            gaps.append((due_ns, first_ns, name))
        steps: Any = times[1:] - times[:-1]
        tally.steps += len(steps)
        tally.steps_ns += last_ns - first_ns
        if len(steps) and steps.item(steps.argmax()) > GAP_PERIODS * period_ns:
            for at in np.flatnonzero(steps > GAP_PERIODS * period_ns):
                gaps.append((int(times[at]) + period_ns, int(times[at + 1]), name))
                tally.steps -= 1
                tally.steps_ns -= int(steps[at])
        tally.rate_hz = block.channel.rate_hz
        tally.samples += len(times)
        tally.lost += sum(end - start for start, end, _ in gaps) / period_ns
        self._next_ns[name] = last_ns + period_ns
        return gaps

    def _events(self, gaps: list[_Gap]) -> list[Event]:
        events = []
        for start_ns, end_ns, name in sorted(gaps):
            if not any(_is_same(start_ns, end_ns, *known) for known in self._reported):
                self._reported.append((start_ns, end_ns))
                cause = self._cause(start_ns, end_ns)
                events.append(Event(start_ns, "gap", cause, name, "", (end_ns - start_ns) / NS))
        return events


def _is_same(start_ns: int, end_ns: int, known_start_ns: int, known_end_ns: int) -> bool:
    overlaps = start_ns < known_end_ns and end_ns > known_start_ns
    return (
        overlaps
        and start_ns >= known_start_ns - _SAME_GAP_NS
        and end_ns <= known_end_ns + _SAME_GAP_NS
    )
