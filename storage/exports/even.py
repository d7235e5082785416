"""Signals as whole numbers on even grids, which is all that EDF and WFDB can hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Block, Channel, Event, Floats, Times, join_blocks
from bus.plumbing.errors import InputError
from storage.formats.survey import ChannelSurvey, survey
from storage.recording import Recording

_SLOTS_HZ = 8.0  # for readings that come when they come: a slot of its own for any beat


@dataclass
class Lane:
    """One channel in the file: physical value = digital value * `scale` + `offset`."""

    found: ChannelSurvey
    rate_hz: float
    scale: float = 1.0
    offset: float = 0.0

    @property
    def name(self) -> str:
        return self.found.channel.name

    @property
    def is_resampled(self) -> bool:
        channel = self.found.channel
        same_rate = math.isclose(self.rate_hz, channel.rate_hz, rel_tol=1e-9)
        return channel.is_waveform and not (self.found.even and same_rate)

    def keeps_counts(self, largest: int) -> bool:
        """Whether the stored values are whole and fit from -`largest` to `largest`."""
        return self.found.whole and self.found.high - self.found.low <= 2 * largest

    def fit(self, largest: int) -> None:
        """Choose the scale that loses least."""
        found, channel = self.found, self.found.channel
        middle = (found.low + found.high) / 2
        if self.keeps_counts(largest):
            step, middle = 1.0, 0 if max(-found.low, found.high) <= largest else round(middle)
        else:
            step = max(found.high - found.low, abs(middle) * 1e-6, 1e-9) / (2 * largest - 2)
        self.scale, self.offset = step * channel.scale, middle * channel.scale + channel.offset


def surveyed(recording: Recording) -> tuple[list[ChannelSurvey], list[Event]]:
    """The channels that have samples, and the markers, with each span as one."""
    channels, markers = survey(recording)
    channels = [found for found in channels if found.samples]
    if not channels:
        raise InputError(f"{recording.subject} has no samples to export. Check --start and --end.")
    starts = {m.key for m in markers if m.state == "start"}
    ends = {m.key: m.time_ns for m in markers if m.state == "end"}
    whole = []
    for event in markers:
        if event.state == "start":
            length_ns = ends.get(event.key, recording.end_ns) - event.time_ns
            whole.append(replace(event, duration_s=max(length_ns, 0) / NS))
        elif event.state != "end":
            whole.append(event)
        elif event.key not in starts:  # it began before this part of the recording
            length_s = (event.time_ns - recording.start_ns) / NS
            whole.append(replace(event, time_ns=recording.start_ns, duration_s=length_s))
    return channels, sorted(whole, key=lambda event: event.time_ns)


def common_rate(channels: Sequence[ChannelSurvey]) -> Fraction:
    """The highest rate of which each waveform's is a whole multiple."""
    rates = [
        Fraction(found.channel.rate_hz).limit_denominator(1_000_000)
        for found in channels
        if found.channel.is_waveform
    ] or [Fraction(1)]
    return Fraction(
        math.gcd(*(rate.numerator for rate in rates)), math.lcm(*(r.denominator for r in rates))
    )


def per_frame(channel: Channel, frame_hz: float) -> int:
    """Enough samples in a frame that none is lost."""
    rate_hz = channel.rate_hz or _SLOTS_HZ
    return max(math.ceil(rate_hz / frame_hz - 1e-6), 1)


def digital_parts(
    recording: Recording, lanes: Sequence[Lane], start_ns: int
) -> Iterator[tuple[int, Times, Floats]]:
    """A lane's place, the numbers of some of its samples from `start_ns`, and their values."""
    places = {lane.name: at for at, lane in enumerate(lanes)}
    before: dict[int, Block] = {}
    for batch in recording.batches():
        for block in filter(len, batch.blocks):
            at = places[block.channel.name]
            lane, last = lanes[at], block[-1:]
            if lane.is_resampled and at in before:
                [block] = join_blocks([replace(before[at], channel=block.channel), block])
            before[at] = last
            position = (block.time_ns - start_ns).astype(np.float64) * (lane.rate_hz / NS)
            values = block.physical
            if lane.is_resampled:
                reach = GAP_PERIODS * lane.rate_hz / block.channel.rate_hz
                position, values = _interpolated(position, values, reach)
            # Just under a half, so that a grid half a period aside is not rounded both ways.
            index = np.floor(position + 0.4999).astype(np.int64)
            yield at, np.maximum(index, 0), np.rint((values - lane.offset) / lane.scale)


def _interpolated(position: Floats, values: Floats, reach: float) -> tuple[Floats, Floats]:
    """At the whole positions that lie between neighbours, and never across a gap."""
    breaks = np.flatnonzero(np.diff(position) > reach)
    firsts = np.ceil(position[np.concatenate(([0], breaks + 1))] - 1e-3)
    lasts = np.floor(position[np.concatenate((breaks, [-1]))] + 1e-3)
    wanted = np.concatenate([np.arange(a, b + 1) for a, b in zip(firsts, lasts, strict=True)])
    return wanted, np.interp(wanted, position, values)


def changes(lanes: Sequence[Lane], largest: int, finer: str) -> list[str]:
    """What the user should know of how the signals were changed to fit."""
    notes = []
    if resampled := [f"{lane.name} ({lane.rate_hz:g} Hz)" for lane in lanes if lane.is_resampled]:
        notes.append(f"Interpolated onto an even grid: {', '.join(resampled)}.")
    coarse = [lane.name for lane in lanes if lane.found.whole and not lane.keeps_counts(largest)]
    if coarse:
        notes.append(f"Rounded to fit: {', '.join(coarse)}. {finer} keeps every count.")
    return notes
