"""The records that every part exchanges. Times are UTC nanoseconds since 1970."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray

NS = 1_000_000_000

Floats = NDArray[np.float64]
Times = NDArray[np.int64]
Row = dict[str, Any]

WaveformKind = Literal["ppg", "ecg", "acc", "resp", "abp", "other"]
ReadingKind = Literal["spo2", "temperature", "heart_rate", "beat_interval", "perfusion", "battery"]
Kind = WaveformKind | ReadingKind
WAVEFORM_KINDS: tuple[str, ...] = get_args(WaveformKind)
KINDS: tuple[str, ...] = WAVEFORM_KINDS + get_args(ReadingKind)

# The axis that reads +1 g on an upright wearer; or it is to be learned; or it cannot show posture.
MountingName = Literal["learn", "+x", "-x", "+y", "-y", "+z", "-z", "limb"]

# Events of the kind DEVICE say how a pack is to be read, until the next one or a sign-out. The
# state of a MOUNTING is its name, or `default`; that of a SIMULATION is `on` or `off`.
DEVICE, MOUNTING, SIMULATION = "device", "mounting", "simulated"

SEVERITIES = ("notice", "warning", "grave")  # of alerts, in rising order

# Neighbours further apart than this many periods have a sample missing between them. Lower
# would call timestamp jitter a gap; at 2, one lost sample would go unseen.
GAP_PERIODS = 1.75


@dataclass(frozen=True, slots=True)
class Channel:
    """One measured quantity: physical value = stored value * `scale` + `offset`, in `unit`.

    The first channel of a kind is named after it (`ppg`, `ecg`, `resp`, `spo2`), further ones
    `ppg_2`, `ppg_3`. An oximeter's pair is `ppg_red` and `ppg_ir`; axes are `acc_x`, `acc_y` and
    `acc_z`. Physical units are g, degC, ms for `beat_interval`, bpm for `heart_rate`, and % for
    `spo2`, `perfusion` and `battery`.
    """

    name: str
    kind: Kind
    rate_hz: float  # nominal; 0 for readings that come when they come
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    label: str = ""  # what the device or file calls it

    @property
    def is_waveform(self) -> bool:
        return self.rate_hz > 0 and self.kind in WAVEFORM_KINDS


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Samples of one channel, in rising time. A missing sample is absent, never NaN or zero."""

    channel: Channel
    time_ns: Times
    values: Floats  # as the source gave them, so that storing them is lossless

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice | NDArray[np.bool_]) -> "Block":
        return Block(self.channel, self.time_ns[part], self.values[part])

    @property
    def physical(self) -> Floats:
        return self.values * self.channel.scale + self.channel.offset

    @classmethod
    def even(cls, channel: Channel, start_ns: int, values: Any, first_index: int = 0) -> Self:
        """Samples `first_index` onward of a channel that began at `start_ns`; NaNs are left out."""
        data = np.asarray(values, dtype=np.float64)
        times = start_ns + sample_offsets_ns(first_index, len(data), channel.rate_hz)
        present = np.isfinite(data)
        if present.all():
            return cls(channel, times, data)
        return cls(channel, times[present], data[present])


def sample_offsets_ns(first_index: int, count: int, rate_hz: float) -> Times:
    """Times of evenly spaced samples from sample 0. One formula, so equal grids match exactly."""
    index = np.arange(first_index, first_index + count, dtype=np.float64)
    return np.rint(index * (NS / rate_hz)).astype(np.int64)


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened to a subject: a row of the `events` table.

    `kind` is `marker`, `alert`, `gap`, `link`, `fall`, `clock`, `roster`, `device`, `error`, `fill`
    or `found`. Rows that belong together share a `key` and differ in `state`: a span's `start` and
    `end`; an alert's `raised`, `acknowledged` and `cleared`; a link's `up` and `down`. An alert has
    a `severity`.
    """

    time_ns: int
    kind: str
    text: str
    key: str = ""
    state: str = ""
    duration_s: float | None = None
    value: float | None = None
    severity: str = ""


@dataclass(frozen=True, slots=True)
class Packet:
    """Bytes as a device sent them, kept for decoding again: a row of the `packets` table."""

    time_ns: int  # arrival at the host
    device: str
    source: str  # the characteristic or port
    data: bytes
    error: str = ""  # why it could not be decoded; empty if it could


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """What one subject's pack produced since the last batch.

    `until_ns` promises that every sample before it has now been delivered, so results up to it
    can be computed. It never goes back. A batch may also hold samples after it.
    """

    until_ns: int
    blocks: tuple[Block, ...] = ()
    events: tuple[Event, ...] = ()
    packets: tuple[Packet, ...] = ()

    @property
    def samples(self) -> int:
        return sum([len(block.values) for block in self.blocks])

    def shifted(self, by_ns: int) -> "Batch":
        return Batch(
            self.until_ns + by_ns,
            tuple(Block(b.channel, b.time_ns + by_ns, b.values) for b in self.blocks),
            tuple(replace(e, time_ns=e.time_ns + by_ns) for e in self.events),
            tuple(replace(p, time_ns=p.time_ns + by_ns) for p in self.packets),
        )

    def split(self, at_ns: int) -> tuple["Batch", "Batch"]:
        """Everything before `at_ns`, and the rest."""
        cuts = [(block, int(block.time_ns.searchsorted(at_ns))) for block in self.blocks]
        before = Batch(
            min(at_ns, self.until_ns),
            tuple(block[:cut] for block, cut in cuts if cut),
            tuple(e for e in self.events if e.time_ns < at_ns),
            tuple(p for p in self.packets if p.time_ns < at_ns),
        )
        rest = Batch(
            self.until_ns,
            tuple(block[cut:] for block, cut in cuts if cut < len(block)),
            tuple(e for e in self.events if e.time_ns >= at_ns),
            tuple(p for p in self.packets if p.time_ns >= at_ns),
        )
        return before, rest

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        """Consecutive batches as one, with one block a channel."""
        if len(batches) == 1:
            return batches[0]
        return Batch(
            max(batch.until_ns for batch in batches),
            join_blocks(block for batch in batches for block in batch.blocks),
            tuple(event for batch in batches for event in batch.events),
            tuple(packet for batch in batches for packet in batch.packets),
        )


def extremes(values: NDArray[Any]) -> tuple[Any, Any]:
    """The least and the largest, or NaN. On a message's few samples, a third of the cost of `min`
    and `max`."""
    return values.item(values.argmin()), values.item(values.argmax())


def join_blocks(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """One block a channel, from blocks in time order. Empty ones are left out.

    A channel that comes back after another has had its name, as when a device is swapped and
    swapped back, gets a further block, so that each name's samples stay in order.
    """
    runs: list[list[Block]] = []
    by_channel: dict[Channel, list[Block]] = {}
    by_name: dict[str, list[Block]] = {}
    for block in blocks:
        if (same := by_name.get(block.channel.name)) and same[-1].channel is block.channel:
            same += [block] if len(block.values) else []  # as nearly always: no need to hash it
        elif len(block.values):
            run, latest = by_channel.get(block.channel), by_name.get(block.channel.name)
            if run is None or (latest and latest is not run and _follows(block, latest, run)):
                runs.append(run := [])
                by_channel[block.channel] = run
            run.append(block)
            by_name[block.channel.name] = run
    return tuple(
        parts[0]
        if len(parts) == 1
        else Block(
            parts[0].channel,
            np.concatenate([part.time_ns for part in parts]),
            np.concatenate([part.values for part in parts]),
        )
        for parts in runs
    )


def _follows(block: Block, other: list[Block], own: list[Block]) -> bool:
    """Whether the other channel's samples lie between this one's earlier ones and this block."""
    return bool(
        own[-1].time_ns[-1] < other[0].time_ns[0] <= other[-1].time_ns[-1] < block.time_ns[0]
    )
