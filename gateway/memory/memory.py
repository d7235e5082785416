"""What every device's memory is: the exchanges that make it record, and that read it back."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from bus.plumbing.errors import BreathlineError
from gateway.devices.decoder import Port
from gateway.devices.options import DeviceOptions
from gateway.memory.filling import Filling


class Refusal(BreathlineError):
    """The device cannot or will not do it. The message says why, and what to try."""


class Memory(ABC):
    """One connection to one device. What must outlast it goes into `filling.notes`.

    Its exchanges run one at a time, beside the live streams. Either may be cut off at any point,
    by a skip, a dropped link or a kill, and is then begun again by a new `Memory`. A failure costs
    a warning, and never the streams.
    """

    eager: ClassVar[bool] = False  # it is read whenever there is a hole, and records meanwhile
    advice: ClassVar[str] = "Keep it on and near."  # to the operator, during a fetch

    def __init__(self, options: DeviceOptions, filling: Filling) -> None:
        self.options, self.filling = options, filling

    @staticmethod  # noqa: B027
    def on_unfetched(notes: dict[str, Any]) -> None:
        """Holes are given up that its recording could have filled. There may be no link."""

    @abstractmethod
    def receive(self, source: str, data: bytes) -> bool:
        """Sees each packet first, and never raises. One that it claims, by returning true, is
        neither decoded, kept nor captured."""

    @abstractmethod
    async def record(self, port: Port) -> None:
        """See to it that the device records. The streams wait for this, but only briefly."""

    @abstractmethod
    async def fetch(self, port: Port) -> None:
        """Give `filling` what it lacks. Unless `eager`, also end the recording, and erase it once
        that is `confirmed`. Holes that are left afterwards stay gaps."""
