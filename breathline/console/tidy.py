"""Rows and statuses made safe to show. Any gateway or custom node may have written them, so a
value of the wrong type or of an absurd size becomes empty."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from bus.messages.records import Row
from bus.messages.tables import TABLES
from bus.plumbing.limits import MAX_TIME_NS

_LARGEST = 1e19  # above any count or time in nanoseconds
_DEEPEST = 6
_PACK_NUMBERS = ("battery_pct", "loss_pct", "outbox_messages", "untaken_messages")
_DEVICE_TEXTS = ("profile", "address", "link", "detail")


def number(value: Any) -> Any:
    """An int or float, or None."""
    if type(value) in (int, float):  # as nearly always; asking `Real` is slow
        return value if abs(value) < _LARGEST else None
    if value is None or isinstance(value, bool) or not isinstance(value, Real):
        return None
    plain = int(value) if isinstance(value, Integral) else float(value)
    return plain if abs(plain) < _LARGEST else None


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def _plain(value: Any, depth: int = _DEEPEST) -> Any:
    """What JSON can carry of it."""
    if type(value) in (int, float):
        return number(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return number(value)
    if not depth:
        return None
    if isinstance(value, Mapping):
        return {str(name): _plain(item, depth - 1) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, depth - 1) for item in value]
    return str(value)


def time_of(row: Row) -> int | None:
    time_ns = number(row.get("time"))
    return int(time_ns) if time_ns is not None and 0 <= time_ns <= MAX_TIME_NS else None


def tidy_row(subject: str, table: str, row: Row) -> Row | None:
    """None for a row that has no usable time."""
    if (time_ns := time_of(row)) is None:
        return None
    types, checks = TABLES[table], {"number": number, "text": _text}
    tidy = {str(name): checks.get(types.get(name, ""), _plain)(v) for name, v in row.items()}
    return tidy | {"subject": subject, "time": time_ns}


def tidy_roster(roster: Mapping[str, Any]) -> dict[str, Any]:
    return {**_plain(roster), "wearers": [tidy_pack(wearer) for wearer in roster["wearers"]]}


def _memory(memory: Any) -> dict[str, Any] | None:
    if not isinstance(memory, dict):
        return None
    return {
        **{name: _text(memory.get(name)) or "" for name in ("state", "detail")},
        **{name: number(memory.get(name)) for name in ("missing_s", "done_pct")},
        "unasked": memory.get("unasked") is True,
    }


def tidy_pack(status: Mapping[str, Any]) -> dict[str, Any]:
    pack: dict[str, Any] = _plain(status)
    pack |= {name: number(pack[name]) for name in _PACK_NUMBERS if name in pack}
    pack |= {name: _text(pack[name]) for name in ("link", "gateway", "after_fetch") if name in pack}
    devices, channels = pack.get("devices"), pack.get("channels")
    pack["devices"] = [
        device
        | {name: _text(device.get(name)) for name in _DEVICE_TEXTS}
        | {name: number(device.get(name)) for name in ("battery_pct", "reconnects", "lag_s")}
        | {"memory": _memory(device.get("memory"))}
        for device in (devices if isinstance(devices, list) else ())
        if isinstance(device, dict)
    ]
    pack["channels"] = {
        channel: {name: number(rate) for name, rate in rates.items()}
        for channel, rates in (channels.items() if isinstance(channels, dict) else ())
        if isinstance(rates, dict)
    }
    return pack
