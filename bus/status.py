"""The status messages of packs, gateways and recorders. docs/reference/topics.md explains each."""

from dataclasses import dataclass, field, is_dataclass
from typing import Any, Literal

LinkState = Literal["connecting", "up", "down", "ended"]


@dataclass
class DeviceStatus:
    """Its source keeps it up to date. The pack adds loss, measured rates and age of data."""

    profile: str
    address: str = ""
    link: LinkState = "connecting"
    detail: str = ""  # for the operator: the step that failed and what to try
    battery_pct: float | None = None
    firmware: str = ""
    adapter: str = ""
    reconnects: int = 0
    bad_packets: int = 0
    dropped_samples: int = 0  # for want of room in the source's bounded buffer
    clock_drift_ppm: float | None = None
    clock_uncertainty_ms: float | None = None


@dataclass(frozen=True)
class ChannelStatus:
    rate_hz: float
    measured_rate_hz: float | None = None


@dataclass(frozen=True)
class PackStatus:
    subject: str = ""
    time: int | None = None
    gateway: str = ""
    live: bool = False
    outbox_messages: int | None = None
    link: LinkState = "connecting"
    battery_pct: float | None = None
    loss_pct: float | None = None
    data_age_s: float | None = None
    devices: tuple[DeviceStatus, ...] = ()
    channels: dict[str, ChannelStatus] = field(default_factory=dict)


@dataclass(frozen=True)
class GatewayStatus:
    gateway: str
    online: bool
    time: int | None = None
    packs: int = 0
    outbox_messages: int = 0
    warnings: tuple[str, ...] = ()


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
    outbox_messages: float | None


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


def json_form(record: object) -> dict[str, Any]:
    """A record as dictionaries and lists, for `bus.control.to_json` and for viewers."""
    return {name: _plain(value) for name, value in vars(record).items()}


def _plain(value: object) -> object:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return json_form(value) if is_dataclass(value) else value
