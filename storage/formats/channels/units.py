"""Scaling channels to the units that nodes expect, and questioning impossible values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bus.messages.records import Channel, Floats
from storage.formats.channels.gravity import fits_unit, turn_of, zero_and_scale
from storage.formats.labels import conversion

# What a kind's typical value can be. Far wider than health: this catches mistaken columns.
_RANGES = {
    "temperature": (-40, 70),
    "spo2": (0, 100.5),
    "battery": (0, 100.5),
    "heart_rate": (5, 300),
    "perfusion": (0, 100),
    "beat_interval": (150, 4000),
}
_NO_READING = (127, 255, 511, 65535)  # all bits set, as oximeters write with the finger out

_Scaling = tuple[tuple[float, float] | None, str]  # a scale and an offset, and what was assumed


def in_standard_units(
    channels: Sequence[Channel], first_values: Callable[[int], Floats], notes: list[str]
) -> list[Channel]:
    """Scale to g, degC and ms. Where a file names no unit, the size of its values tells."""

    def physical(at: int) -> Floats:
        return first_values(at) * channels[at].scale + channels[at].offset

    result = []
    for at, channel in enumerate(channels):
        unit, known = conversion(channel.kind, channel.unit, channel.label)
        said = ""
        if channel.kind == "acc":
            sensor = [physical(other) for other in _sensor(channels, channel)]
            known, said = _of_axis(sensor, channel.rate_hz, known)
        elif channel.kind in _RANGES:
            known, said = _of_reading(channel, physical(at), known)
        if said and said not in notes:
            notes.append(said)
        if known is None:
            result.append(replace(channel, kind="other", name=f"other_{channel.name}"))
            continue
        scale, offset = channel.scale * known[0], channel.offset * known[0] + known[1]
        result.append(replace(channel, unit=unit, scale=scale, offset=offset))
    return result


def _of_axis(
    sensor: Sequence[Floats], rate_hz: float, stated: tuple[float, float] | None
) -> _Scaling:
    if stated and fits_unit(sensor, rate_hz, stated[0]):
        return stated, ""
    lead = f"The accelerometer {'cannot be in its stated unit' if stated else 'names no unit'}"
    if (found := zero_and_scale(sensor, rate_hz)) is None:
        return None, (
            f"{lead}, and gravity does not show its zero and scale. It is set aside, so steps may "
            "pass for a pulse. Convert it to g."
        )
    zero, per_g = found
    if found == (0, 1) and not stated:
        return (1.0, 0.0), ""
    taken = f"{zero:g} is taken as 0 g and {per_g:g} more" if zero else f"{per_g:g} is taken"
    doubt = " If that is not its zero, activity and posture are off: convert it to g." * bool(zero)
    return (1 / per_g, -zero / per_g), f"{lead}. Going by gravity, {taken} as 1 g.{doubt}"


def turns_of(channels: Sequence[Channel], values: Callable[[int], Floats]) -> dict[int, float]:
    """By place, the axes whose negative counts were written as large ones, with their range."""
    turns = {
        at: turn_of([values(other) for other in _sensor(channels, channel)])
        for at, channel in enumerate(channels)
        if channel.kind == "acc"
    }
    return {at: turn for at, turn in turns.items() if turn}


def signed(values: Floats, turn: float) -> Floats:
    return np.where(values >= turn / 2, values - turn, values) if turn else values


def _sensor(channels: Sequence[Channel], axis: Channel) -> list[int]:
    return [at for at, c in enumerate(channels) if c.kind == "acc" and c.name[5:] == axis.name[5:]]


def _of_reading(channel: Channel, values: Floats, stated: tuple[float, float] | None) -> _Scaling:
    label, kind = f"'{channel.label}'", channel.kind
    given = values[np.isfinite(values) & (np.abs(values) > abs(channel.scale) * 1e-6)]
    if not len(given):
        return stated or (1.0, 0.0), ""
    low, high = _RANGES[kind]
    fillers = (given > high) & np.isin(given, _NO_READING)
    size = float(np.median(given if np.mean(fillers) > 0.99 else given[~fillers]))
    scale, offset = stated or (1.0, 0.0)
    why = "cannot be in its stated unit" if stated else "names no unit"
    if (
        kind == "beat_interval"
        and channel.rate_hz * len(given) / len(values)
        > 1.5 / (size if size < 5 else size / 1000)
        > 0
    ):
        return None, f"{label} repeats its values between beats, and is not analysed."
    if kind == "spo2" and 0.5 < size <= 1:
        return (100.0, 0.0), f"{label} is taken as a fraction of 1."
    if low <= size * scale + offset <= high and channel.unit.lower() not in ("v", "mv", "volts"):
        return (scale, offset), ""
    if kind == "beat_interval" and (low <= size <= high or low <= 1e3 * size <= high):
        scale, name = (1e3, "seconds") if size < low else (1.0, "milliseconds")
        return (scale, 0.0), f"{label} {why} and is taken as {name}."
    if kind == "temperature" and 70 < size < 115 and not stated:
        return (5 / 9, -160 / 9), f"{label} {why} and is taken as degrees Fahrenheit."
    return None, f"{label} is about {size:g}, which cannot be {kind}, and is not analysed."
