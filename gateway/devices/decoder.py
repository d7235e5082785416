"""What every device profile is: a decoder of packets, and the exchange that starts its streams."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, Literal, Protocol

from bus.messages.records import Channel, Floats
from bus.plumbing.errors import BreathlineError
from gateway.devices.options import DeviceOptions

SERIAL = "serial"  # the source of bytes that came through a serial port

SPO2 = Channel("spo2", "spo2", 0, "%")
HEART_RATE = Channel("heart_rate", "heart_rate", 0, "bpm")
PERFUSION = Channel("perfusion", "perfusion", 0, "%")
TEMPERATURE = Channel("temperature", "temperature", 0, "degC")
CORE_TEMPERATURE = Channel("core_temperature", "temperature", 0, "degC")
BATTERY = Channel("battery", "battery", 0, "%")
BEAT_INTERVAL = Channel("beat_interval", "beat_interval", 0, "ms")

# What a run's `end_ns` rests on: the device's own clock, a counter that shows every loss, or
# only our count of the samples that came.
Timing = Literal["clock", "counter", "count"]


def sig_uuid(short: int) -> str:
    """The full form of a 16-bit Bluetooth SIG UUID."""
    return f"0000{short:04x}-0000-1000-8000-00805f9b34fb"


class PacketError(ValueError):
    """Bytes that do not follow the device's protocol."""


class LinkError(BreathlineError):
    """A step of connecting failed. The message names it and says what to try."""


@dataclass(slots=True, eq=False)
class Run:
    """Evenly spaced samples of channels that the device measures together."""

    stream: str
    channels: tuple[Channel, ...]  # the first one's rate is the stream's nominal rate
    values: Floats  # a row a channel; NaN where the device has no reading
    end_ns: int  # the last sample, on the device's time scale
    after_loss: bool = False  # packets are known to be missing before it

    def __len__(self) -> int:
        return len(self.values[0])


@dataclass(slots=True, eq=False)
class Decoded:
    """What one packet held."""

    runs: list[Run] = field(default_factory=list)
    readings: list[tuple[Channel, float]] = field(default_factory=list)  # valid as of arrival
    intervals_ms: list[float] = field(default_factory=list)  # beat to beat, oldest first
    fields: dict[str, Any] = field(default_factory=dict)  # for `breathline decode`
    alive: bool = False  # it shows that the device is measuring, even if it has no reading
    notice: str = ""  # why the device has no reading, such as "no finger"
    error: str = ""  # why some or all of the bytes were not understood
    stopped: str = ""  # why the device has ended its streams
    dated: datetime | None = None  # when its readings were taken, by the device's own calendar
    repeats: int = 0  # messages that had come before, and were left out


class Port(Protocol):
    """An open link, as a profile's start and stop exchanges see it.

    Whatever is read or notified also goes through `Decoder.feed`. Failures are `LinkError`s.
    """

    @property
    def mtu(self) -> int | None:
        """The ATT MTU, if the system tells."""

    def has(self, source: str) -> bool: ...

    async def subscribe(self, source: str) -> None: ...

    async def read(self, source: str) -> bytes: ...

    async def write(self, source: str, data: bytes) -> None: ...

    async def until(self, ready: Callable[[], object], timeout_s: float) -> bool:
        """Wait until packets have made `ready` true. False if they do not in time."""


class Decoder(ABC):
    """One connection to one device. A new connection gets a new decoder."""

    device: ClassVar[str]  # in words, for lists and messages
    sources: ClassVar[tuple[str, ...]] = ()  # the characteristics that carry its measurements
    baud: ClassVar[int | None] = None  # set if it can come through a serial port
    services: ClassVar[tuple[str, ...]] = ()  # advertised services that suggest this profile
    names: ClassVar[tuple[str, ...]] = ()  # patterns for names that do, in lower case
    takes: ClassVar[tuple[str, ...]] = ()  # the fields of `DeviceOptions` that it reads
    offers: ClassVar[tuple[str, ...]] = ()  # what its `streams` setting may name
    timing: ClassVar[Timing] = "count"
    byte_stream: ClassVar[bool] = False  # its notifications are pieces, not whole packets
    silence_s = 10.0  # this long without data, the link counts as down; a stall can last 7 s
    start_s = 0.0  # how long a stream's first data may take, if that is longer

    def __init__(self, options: DeviceOptions | None = None) -> None:
        self.options = options or DeviceOptions()
        self.required: set[str] = set()  # streams whose silence alone means the link is down
        self.awaited: set[str] = set()  # streams that are wanted and have sent nothing yet
        self.warning = ""  # what works less well than it should on this connection
        self.heart_rate_bpm: Callable[[], float | None] = lambda: None  # from another device

    async def start(self, port: Port) -> None:
        """Make the device send."""
        if port.has(SERIAL):
            return
        present = [source for source in self.sources if port.has(source)]
        if not present:
            raise self.wrong_device()
        for source in present:
            await port.subscribe(source)

    async def tend(self, port: Port) -> None:  # noqa: B027
        """Runs beside `start` and until the link ends, for a device that must be told things."""

    async def stop(self, port: Port) -> None:  # noqa: B027
        """Make it stop, where ending the connection would not."""

    def wrong_device(self) -> LinkError:
        return LinkError(
            f"The device lacks the service of this profile ({self.device}). "
            "Run `breathline scan` to see which profile fits its address."
        )

    def feed(self, source: str, data: bytes) -> Decoded:
        """Decode one packet, or the next piece of a byte stream. Bad bytes set `error`."""
        decoded = Decoded()
        try:
            self.decode(source, data, decoded)
        except PacketError as error:
            decoded.error = str(error)
        if self.awaited:
            self.awaited -= {run.stream for run in decoded.runs}
        return decoded

    @abstractmethod
    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        """Fill `out`. May raise `PacketError`, and nothing else."""

    def flush(self, out: Decoded) -> None:  # noqa: B027
        """No more bytes will come: give what was waiting for them."""

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        """Decode a packet that stands alone, guessing its source if none is given."""
        decoded = self.feed(source or (*self.sources, SERIAL)[0], data)
        self.flush(decoded)
        return decoded


class Fields:
    """Reads little-endian fields in turn, and names the one that is cut off."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int, name: str) -> bytes:
        if size > self.left:
            raise PacketError(f"the packet ends before the end of its {name}")
        self._at += size
        return self._data[self._at - size : self._at]

    def unsigned(self, size: int, name: str) -> int:
        return int.from_bytes(self.take(size, name), "little")
