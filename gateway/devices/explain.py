"""One captured packet, explained as JSON."""

import re
from dataclasses import asdict
from typing import Any

import numpy as np

from bus.messages.records import Channel
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from gateway.devices.decoder import BEAT_INTERVAL, SERIAL, Decoded, sig_uuid
from gateway.devices.sig import BATTERY_LEVEL, decode_battery
from gateway.devices.table import PROFILES, decoder_of

BATTERY_PROFILE = "battery"  # no profile of its own, since any device may have the service


def parse_hex(text: str) -> bytes:
    """Bytes as sniffers, logs and source code print them."""
    digits = re.sub(r"0x|\\x|[\s:,-]", "", text, flags=re.IGNORECASE)
    if not re.fullmatch(r"([0-9a-fA-F]{2})+", digits):
        raise InputError(f"{text[:40]!r} is not hex. Give two digits a byte, as in 164d1603.")
    return bytes.fromhex(digits)


def explain_packet(profile: str, data: bytes, source: str | None = None) -> dict[str, Any]:
    """The protocol's own fields, and under `channels` the physical values that would be stored."""
    if profile not in (*PROFILES, BATTERY_PROFILE):
        remedy = did_you_mean(profile, [*PROFILES, BATTERY_PROFILE])
        raise InputError(f"'{profile}' is not a profile ({remedy}).")
    source = BATTERY_LEVEL if profile == BATTERY_PROFILE else source and _source(profile, source)
    if source == BATTERY_LEVEL:
        decoded = decode_battery(data)
    else:
        decoded = decoder_of(profile)().explain(data, source)
    # A byte stream may hold good frames beside the bad bytes.
    if decoded.error and not decoded.runs:
        hint = "For a battery level, use the profile `battery`" if len(data) == 1 else ""
        raise InputError(
            f"This is not a valid {profile} packet: {decoded.error}. "
            f"{hint or 'Check the profile, and that the capture is whole'}."
        )
    fields = {name: _plain(value) for name, value in decoded.fields.items()}
    notes = {"no_reading": decoded.notice, "warning": decoded.error}
    channels = _channels(decoded)
    return {"profile": profile, **fields, **{k: v for k, v in notes.items() if v}} | (
        {"channels": channels} if channels else {}
    )


def _source(profile: str, given: str) -> str:
    known: list[str] = [*(decoder_of(profile).sources or [SERIAL]), BATTERY_LEVEL]
    if profile == "movesense" and given.startswith("/"):
        return given  # its streams share one characteristic, and go by their paths
    start = given.lower().removeprefix("0x")
    if re.fullmatch("[0-9a-f]{4}", start) and sig_uuid(int(start, 16)) in known:
        return sig_uuid(int(start, 16))
    found = [source for source in known if source.startswith(start)]
    if len(found) != 1:
        raise InputError(f"--source is '{given}'. For {profile}, give one of {', '.join(known)}.")
    return found[0]


def _channels(decoded: Decoded) -> dict[str, dict[str, Any]]:
    found: list[tuple[Channel, Any]] = [
        *(pair for run in decoded.runs for pair in zip(run.channels, run.values, strict=True)),
        *((channel, [value]) for channel, value in decoded.readings),
        (BEAT_INTERVAL, decoded.intervals_ms),
    ]
    channels: dict[str, dict[str, Any]] = {}
    for channel, stored in found:
        values = [
            float(f"{value * channel.scale + channel.offset:.12g}")
            for value in stored
            if not np.isnan(value)
        ]
        if values:
            entry = channels.setdefault(channel.name, {"unit": channel.unit, "values": []})
            entry["values"] += values
    return channels


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, Channel):
        return asdict(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
