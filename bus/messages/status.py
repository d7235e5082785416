"""The status messages of packs, gateways and recorders. docs/reference/topics.md explains each.

A record is built unchecked. The limits in its annotations hold where a message enters: `parse`.
"""

from dataclasses import dataclass, field, is_dataclass
from datetime import datetime
from functools import cache
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from bus.messages.control import first_fault, ns_of
from bus.plumbing.limits import MAX_CHANNELS, MAX_DEVICES, MAX_NEARBY, MAX_TEXT_CHARS, MAX_TIME_NS
from bus.plumbing.names import printable


def time_ns_of(text: str) -> int:
    moment = datetime.fromisoformat(text)
    if moment.utcoffset() is None or not 0 <= ns_of(moment) <= MAX_TIME_NS:
        raise ValueError("it has no zone, or is outside the years 1970 to 2199")
    return ns_of(moment)


def _checked_time(text: str) -> str:
    time_ns_of(text)
    return text


LinkState = Literal["connecting", "up", "down", "ended"]
Ending = Literal["", "finished", "stopped", "signed_out"]
AfterFetch = Literal["", "add", "remove", "move", "stop"]
Label = Annotated[str, Field(max_length=256), AfterValidator(printable)]
# Prose is cut rather than refused: it may quote a driver's error of any length.
_Text = Annotated[str, AfterValidator(lambda text: printable(text[:MAX_TEXT_CHARS]))]
_Time = Annotated[str, Field(max_length=40), AfterValidator(_checked_time)]
_Count = Annotated[int, Field(ge=0, lt=2**53)]
_Percent = Annotated[float, Field(ge=0, le=100)]
_Amount = Annotated[float, Field(ge=0, le=1e12)]
_Signed = Annotated[float, Field(ge=-1e12, le=1e12)]
_RecordT = TypeVar("_RecordT")


@dataclass
class MemoryStatus:
    """Of a device with `stored = true`."""

    state: Literal["off", "recording", "fetching"] = "off"
    missing_s: _Amount = 0.0  # of gaps that a fetch may still fill, and that skipping it loses
    done_pct: _Percent | None = None  # of the fetch, if that is known
    detail: _Text = ""  # for the operator: the step and what to do, or how the last fetch ended
    unasked: bool = False  # it resends by itself, and nothing waits for that


@dataclass
class DeviceStatus:
    """Its source keeps it up to date. The pack adds loss, measured rates and age of data."""

    profile: Label
    address: Label = ""
    link: LinkState = "connecting"
    detail: _Text = ""  # for the operator: the step that failed and what to try
    battery_pct: _Percent | None = None
    firmware: _Text = ""
    adapter: Label = ""
    reconnects: _Count = 0
    bad_packets: _Count = 0
    dropped_samples: _Count = 0  # for want of room in the source's bounded buffer
    clock_drift_ppm: _Signed | None = None
    clock_uncertainty_ms: _Signed | None = None
    starting: bool = False  # connected, but a stream has yet to send its first data
    lag_s: _Signed | None = None  # how late its packets come, if it has a clock to tell by
    repeats: _Count = 0  # packets that came twice and were stored once
    memory: MemoryStatus | None = None

    @property
    def name(self) -> str:
        return f"{self.profile} {self.address}".strip()


@dataclass(frozen=True)
class ChannelStatus:
    rate_hz: _Amount
    measured_rate_hz: _Amount | None = None


@dataclass(frozen=True)
class PackStatus:
    subject: Label = ""
    time: _Time | None = None
    gateway: Label = ""
    live: bool = False
    outbox_messages: _Count | None = None
    link: LinkState = "connecting"
    battery_pct: _Percent | None = None
    loss_pct: _Percent | None = None
    data_age_s: _Amount | None = None
    devices: Annotated[tuple[DeviceStatus, ...], Field(max_length=MAX_DEVICES)] = ()
    channels: Annotated[dict[Label, ChannelStatus], Field(max_length=MAX_CHANNELS)] = field(
        default_factory=dict
    )
    ending: Ending = ""  # why its link is `ended`
    max_heart_rate_bpm: Annotated[float, Field(ge=100, le=250)] | None = None
    mounting: Label | None = None
    untaken_messages: _Count | None = None  # those of `outbox_messages` that nothing monitors yet
    # How far its signal has come. None for a replay, or at top speed: nobody waits for those.
    reached_ns: Annotated[int, Field(ge=0, le=MAX_TIME_NS)] | None = None
    after_fetch: AfterFetch = ""  # what waits for its devices' memories to be read


@dataclass(frozen=True)
class NearbyDevice:
    """One that a gateway has found, and that nobody wears."""

    address: Label
    name: Label
    link: Literal["bluetooth", "serial"]
    profile: Label | None = None
    rssi_dbm: Annotated[int, Field(ge=-200, le=200)] | None = None
    battery_pct: _Percent | None = None


@dataclass(frozen=True)
class GatewayStatus:
    gateway: Label
    online: bool
    time: _Time | None = None
    packs: _Count = 0
    outbox_messages: _Count = 0
    warnings: Annotated[tuple[_Text, ...], Field(max_length=32)] = ()
    roster: bool = False  # whether it takes changes
    nearby: Annotated[tuple[NearbyDevice, ...], Field(max_length=MAX_NEARBY)] = ()
    scan_problem: _Text = ""


@dataclass(frozen=True)
class SubjectStatus:
    samples: int
    durable_s: float
    age_s: float
    lag_s: float
    delay_s: float | None
    late_samples: int
    ended: bool
    loss_pct: float | None
    outbox_messages: int | None
    signed_out: bool


@dataclass(frozen=True)
class RecorderStatus:
    recorder: str
    archive: str
    time: int
    state: Literal["recording", "disk_full", "stopped"]
    disk_free_bytes: int | None
    warnings: tuple[str, ...]
    messages: int
    duplicates: int
    out_of_order: int
    refused: int
    deferred: int
    dropped_results: int
    intake_queue: int
    analysis_queue: int
    publish_queue: int
    processing_s: float
    subjects: dict[str, SubjectStatus]


@cache
def _adapter(record: type) -> TypeAdapter[Any]:
    return TypeAdapter(record)


def parse(record: type[_RecordT], message: bytes) -> _RecordT:
    """Raises ValueError, naming the field. Unknown ones are passed over, for later releases."""
    kind: type = record
    try:
        parsed: _RecordT = _adapter(kind).validate_json(message, strict=True)
    except ValidationError as error:
        raise ValueError(first_fault(error)) from None
    return parsed


def json_form(record: object) -> dict[str, Any]:
    """A record as dictionaries and lists, for `bus.messages.control.to_json` and for viewers."""
    return {name: _plain(value) for name, value in vars(record).items()}


def _plain(value: object) -> object:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return json_form(value) if is_dataclass(value) else value
