"""One subject's signals, from any file format or from an archive."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bus.messages.records import KINDS, NS, Batch, Block, Channel
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean

BATCH_S = 240  # how much signal a reader holds at a time


@dataclass(frozen=True)
class Recording:
    """What is known of a recording, and a way to read it piece by piece, as often as needed.

    `batches()` covers it in time order and in bounded memory; the last batch's `until_ns` is
    `end_ns`. A recording that does not say when it was made starts at 0, with `dated` false.
    """

    subject: str
    format: str
    channels: tuple[Channel, ...]
    start_ns: int
    end_ns: int  # one period after the last sample
    dated: bool
    batches: Callable[[], Iterator[Batch]] = field(repr=False)
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    # What its source is known to have lost, a sentence each. Complete once it has been read.
    damage: Callable[[], Sequence[str]] = field(default=tuple, repr=False)

    @property
    def duration_s(self) -> float:
        return (self.end_ns - self.start_ns) / NS

    def using(self, wanted: Collection[str]) -> "Recording":
        """Only the channels whose kind or name is in `wanted`; all of them if it is empty."""
        if not wanted:
            return self
        known = [*KINDS, *(c.name for c in self.channels if c.name not in KINDS)]
        for word in wanted:
            if word not in known:
                raise InputError(
                    f"--use: '{word}' is no kind or name of a channel in {self.subject} "
                    f"({did_you_mean(word, known)})."
                )
        channels = tuple(c for c in self.channels if c.kind in wanted or c.name in wanted)
        names = {channel.name for channel in channels}

        def batches() -> Iterator[Batch]:
            for batch in self.batches():
                blocks = tuple(block for block in batch.blocks if block.channel.name in names)
                yield replace(batch, blocks=blocks)

        return replace(self, channels=channels, batches=batches)

    def between(self, start_ns: int, end_ns: int) -> "Recording":
        """The part from `start_ns` up to `end_ns`."""
        start_ns = max(start_ns, self.start_ns)
        end_ns = max(min(end_ns, self.end_ns), start_ns)
        if (start_ns, end_ns) == (self.start_ns, self.end_ns):
            return self

        def batches() -> Iterator[Batch]:
            for batch in self.batches():
                part = batch.split(start_ns)[1]
                if end_ns < self.end_ns:
                    part = part.split(end_ns)[0]
                if part.until_ns > start_ns or part.blocks or part.events:
                    yield part
                if batch.until_ns >= end_ns:
                    return

        return replace(self, start_ns=start_ns, end_ns=end_ns, batches=batches)

    def moved_to(self, start_ns: int) -> "Recording":
        """The same signals as if they had begun at `start_ns`."""
        by_ns = start_ns - self.start_ns
        return replace(
            self,
            start_ns=start_ns,
            end_ns=self.end_ns + by_ns,
            dated=True,
            batches=lambda: (batch.shifted(by_ns) for batch in self.batches()),
        )

    @classmethod
    def of_arrays(
        cls, subject: str, arrays: Mapping[Channel, Any], start_ns: int | None = None
    ) -> "Recording":
        """Evenly sampled arrays that start together. NaN is a missing sample."""
        first_ns = start_ns or 0
        length_s = max((len(values) / c.rate_hz for c, values in arrays.items()), default=0.0)
        end_ns = first_ns + round(length_s * NS)

        def batches() -> Iterator[Batch]:
            for from_s in range(0, int(length_s) + 1, BATCH_S):
                blocks = []
                for channel, values in arrays.items():
                    first, last = (
                        int(s * channel.rate_hz) + (s > 0) for s in (from_s, from_s + BATCH_S)
                    )
                    blocks.append(Block.even(channel, first_ns, values[first:last], first))
                until_ns = min(first_ns + (from_s + BATCH_S) * NS, end_ns)
                yield Batch(until_ns, tuple(block for block in blocks if len(block)))

        return cls(
            subject, "arrays", tuple(arrays), first_ns, end_ns, start_ns is not None, batches
        )
