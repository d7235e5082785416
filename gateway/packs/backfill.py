"""What a pack needs from a device that can give back the samples of its gaps."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bus.messages.records import Batch
from bus.messages.status import MemoryStatus


class Delivered(NamedTuple):
    """How many of the pack's messages have come how far."""

    made: int
    stored: int
    confirmed: int


class Backfill(ABC):
    """It does nothing until `take_up`, so a source outside a pack leaves its device's memory alone.

    In each step, its pack calls the source's `take`, then `take`, `dumped` and `on_delivered`.
    """

    status: MemoryStatus

    @abstractmethod
    def take_up(self, state: dict[str, Any], folder: Path) -> None:
        """Go on from what `dumped` last gave, which is empty at first. Recordings that are not
        this pack's may be saved in `folder`."""

    @abstractmethod
    def take(self, until_ns: int) -> Batch:
        """Samples that lie in earlier gaps, each once. The batch promises nothing."""

    @abstractmethod
    def dumped(self) -> dict[str, Any]:
        """As JSON, to be stored with the messages of this step."""

    def on_delivered(self, delivered: Delivered) -> None:  # noqa: B027
        pass

    @property
    @abstractmethod
    def is_busy(self) -> bool:
        """Whether a fetch that was asked for is under way."""

    @abstractmethod
    def fetch(self, last: bool) -> None:
        """After the `last` one the device records no more."""

    def carry_on(self) -> None:  # noqa: B027
        """That was not the last one after all."""

    @abstractmethod
    def skip(self) -> None:
        """End the fetch. The status then says what stays missing."""

    def start_afresh(self) -> None:  # noqa: B027
        """Another archive takes over, to which the gaps so far do not belong."""


def joined(spans: Iterable[tuple[int, int]], within: int = 0) -> list[tuple[int, int]]:
    """In order, and as one where they are no further apart than `within`."""
    whole: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if whole and start <= whole[-1][1] + within:
            start, reached = whole.pop()
            end = max(end, reached)
        whole.append((start, end))
    return whole


def length(seconds: float) -> str:
    minutes, rest_s = divmod(round(seconds), 60)
    if minutes:
        return f"{minutes} min {rest_s} s" if rest_s else f"{minutes} min"
    return f"{seconds:.1f} s" if seconds < 10 else f"{rest_s} s"
