"""What the recorder knows of each subject's stream, and what one write to the journal holds."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from bus.messages.control import Ack
from bus.messages.records import Batch, Event

_CLOCK_READINGS = 4


@dataclass
class Link:
    """Who sends a subject, and how far they have come. Stored with each message."""

    gateway: str = ""
    outbox: str = ""  # empty if unknown, as after a journal was rebuilt
    stream: str = ""
    seq: int = 0
    live: bool = False
    ended: bool = False
    known: bool = False  # whether any message of this stream is in the archive
    until_ns: int = 0
    broken_by: str = ""  # why the next samples may not follow on from the last
    ending: str = ""  # why it ended, by its gateway's status
    signed_out: bool = False
    unheard: bool = False  # no sample has come since they signed in
    clock_ns: int = 0  # how far its gateway's clock is ahead of the recorder's
    run: int = 0  # of its gateway
    unstored: int = 0  # how many of the latest messages came past a full outbox
    repeats_until_ns: int = 0  # its gateway has forgotten those, so what lies before this is held

    def knows(self, stream: str) -> bool:
        """Samples whose sender went with a lost journal are taken to be the next claimant's."""
        return self.known and (stream == self.stream or not self.outbox)

    @classmethod
    def stored(cls, facts: Mapping[str, Any]) -> Self:
        return cls(**{name: facts[name] for name in cls.__dataclass_fields__ if name in facts})


@dataclass
class Tally:
    """A subject as the recorder's status shows it."""

    heard_s: float
    samples: int = 0
    origin_ns: int | None = None
    channels: set[tuple[Any, ...]] = field(default_factory=set)
    away_ns: int = 0  # signed out between the first sample and the latest return
    out_ns: int | None = None  # since when they are signed out now
    acked: int = 0
    acked_s: float = 0.0
    resend_s: float = 0.0
    awaited_s: float = 0.0  # since when it is `unheard`
    empty_ns: int = 0  # and for how much of its own time
    clocks_ns: deque[int] = field(default_factory=lambda: deque(maxlen=_CLOCK_READINGS))

    def on_attendance(self, time_ns: int, out: bool) -> None:
        if out and self.out_ns is None:
            self.out_ns = time_ns
        elif not out:
            self.away_ns, self.out_ns = self.away_until(time_ns), None

    def away_until(self, time_ns: int) -> int:
        if self.out_ns is None or self.origin_ns is None:
            return self.away_ns
        return self.away_ns + max(0, time_ns - max(self.out_ns, self.origin_ns))


@dataclass
class Group:
    """What one write to the journal holds. The acks go out only after that write."""

    messages: list[tuple[str, bytes]] = field(default_factory=list)
    batches: list[tuple[str, Batch]] = field(default_factory=list)
    events: list[tuple[str, Event]] = field(default_factory=list)
    links: dict[str, Link] = field(default_factory=dict)
    answers: list[tuple[str, Ack]] = field(default_factory=list)
    urgent: set[str] = field(default_factory=set)
    weight: int = 0  # about the samples that it holds in memory
