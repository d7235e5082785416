"""What a recording really holds, found by reading it through."""

from dataclasses import dataclass, field

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Block, Channel, Event
from storage.recording import Recording


@dataclass
class ChannelSurvey:
    channel: Channel
    samples: int = 0
    first_ns: int = 0
    last_ns: int = 0
    low: float = np.inf  # of the stored values
    high: float = -np.inf
    whole: bool = True  # whether they are all whole numbers
    even: bool = True  # whether samples lie exactly a period apart, but for the gaps
    gaps: list[tuple[int, int]] = field(default_factory=list)  # first missing time, next sample

    def add(self, block: Block) -> None:
        times, values = block.time_ns, block.values
        if self.samples:
            times = np.concatenate(([self.last_ns], times))
        else:
            self.first_ns = int(times[0])
        if block.channel.is_waveform and self.channel.is_waveform:
            period_ns = NS / block.channel.rate_hz
            steps = np.diff(times)
            broken = steps > GAP_PERIODS * period_ns
            aside_ns = np.abs(steps[~broken] - NS / self.channel.rate_hz)
            self.even = self.even and bool((aside_ns < 2).all())
            for at in np.flatnonzero(broken):
                self.gaps.append((int(times[at]) + round(period_ns), int(times[at + 1])))
        self.samples, self.last_ns = self.samples + len(values), int(times[-1])
        self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
        self.whole = self.whole and bool((values == np.rint(values)).all())


def survey(recording: Recording) -> tuple[list[ChannelSurvey], list[Event]]:
    """Each channel's samples and gaps, and the markers."""
    found = {channel.name: ChannelSurvey(channel) for channel in recording.channels}
    markers: list[Event] = []
    for batch in recording.batches():
        markers += [event for event in batch.events if event.kind == "marker"]
        for block in filter(len, batch.blocks):
            found[block.channel.name].add(block)
    return list(found.values()), markers
