"""What a pack needs from each of its devices, be it worn, simulated or recorded."""

from abc import ABC, abstractmethod

from bus.messages.records import Batch
from bus.messages.status import DeviceStatus
from gateway.packs.backfill import Backfill

__all__ = ["DeviceStatus", "Source"]


class Source(ABC):
    """One device. Its pack calls `take` about four times a second.

    The pack, not the source, finds gaps in the timestamps and records them, with `gap_cause`.
    It also renames channels that two devices of one pack both have.
    """

    status: DeviceStatus
    live = False  # whether time is the host's clock; if not, the pack sets the pace
    records_gaps = False  # whether its batches bring their own gap events
    expected: tuple[str, ...] = ()  # names of channels that it is known to have
    finished = False  # set once a finite source has given everything
    failure = ""  # why it finished early, if it did
    backfill: Backfill | None = None  # with `stored = true`

    async def run(self) -> None:  # noqa: B027
        """Keep the link up until cancelled, then stop the device's streams. Never raises."""

    async def prepare(self, until_ns: int) -> None:  # noqa: B027
        """Do any slow reading that the next `take` needs."""

    @abstractmethod
    def take(self, until_ns: int) -> Batch:
        """Everything new, without waiting.

        A live source gives all that has arrived, and `until_ns` is the host's time. Any other
        gives what lies before `until_ns`. The batch's own `until_ns` is what the source can
        promise; it must keep advancing while a link is down, or the pack's results would stall.
        """

    def quiet_until_ns(self) -> int:
        """If known, a time before which no sample is left: playing can stride over a long gap."""
        return 0

    def gap_cause(self, start_ns: int, end_ns: int) -> str:
        """Why samples are missing between these times, in a few plain words."""
        return "packets lost"
