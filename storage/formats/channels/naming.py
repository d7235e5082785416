"""Giving a file's columns their channel names, kinds and units."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from bus.errors import InputError
from bus.limits import MAX_RATE_HZ
from bus.records import KINDS, WAVEFORM_KINDS, Channel, Floats, Kind
from storage.formats.content import Column
from storage.formats.labels import conversion, in_ascii, role_of, unit_in, without_unit, words_of
from storage.formats.options import is_channel_name

# Slower than this a column cannot hold the waveform: it is a rate, or a summary, of that name.
_SLOWEST_HZ = {"ppg": 8.0, "ecg": 8.0, "abp": 8.0, "resp": 1.5, "acc": 0.5}
_FASTEST_BEATS_HZ = 5.0  # faster, and an interval column repeats its values between beats
_LEAD_II = re.compile(r"\b(ml)?ii\b")


def find_column(word: str, labels: Sequence[str], numbers: Sequence[int]) -> int | None:
    """The place of the column that a user means by a label or by a number."""
    forms: tuple[Callable[[str], str], ...] = (
        str,
        str.casefold,
        words_of,
        lambda label: words_of(without_unit(label)),
    )
    for form in forms:
        found = [at for at, label in enumerate(labels) if form(label) == form(word) != ""]
        if len(found) > 1:
            choices = " or ".join(str(numbers[at]) for at in found)
            raise InputError(f"several columns are called '{word}'. Give its number: {choices}.")
        if found:
            return found[0]
    return numbers.index(int(word)) if word.isdecimal() and int(word) in numbers else None


def listed(columns: Sequence[Column]) -> str:
    names = [f"{c.number or at} '{c.label}'" for at, c in enumerate(columns[:12], 1)]
    return ", ".join(names) + (", ..." if len(columns) > len(names) else "")


def name_channels(
    columns: Sequence[Column], chosen: Mapping[str, str], stem: str, notes: list[str]
) -> list[Channel]:
    """A channel for each column, still in the file's units. `chosen` is what --channel says."""
    roles = [_role(column) for column in columns]
    _sort_pulse_from_rate(columns, roles)
    names = _chosen(columns, chosen)
    for at, role in enumerate(roles):
        if at not in names and role in names.values() and role != "other":
            roles[at] = "other"  # the user has said which column that is
    if not names:
        _take_lone_column(columns, roles, stem, notes)
    _name_axes(columns, roles)
    _note_unknown(columns, [names.get(at, role) for at, role in enumerate(roles)], notes)
    _note_rivals([c for at, c in enumerate(columns) if roles[at] == "ppg"], notes)

    # Lead II comes first, wherever the file has it, and our own names stay with their columns.
    def rank(at: int) -> tuple[bool, bool]:
        label = columns[at].label
        return not is_channel_name(label), not _LEAD_II.search(words_of(label))

    kinds = {at: _kind(names.get(at) or role) for at, role in enumerate(roles)}
    for at in sorted((at for at in kinds if at not in names), key=rank):
        label = columns[at].label
        base = _safe_name(label) if kinds[at] == "other" else roles[at]
        name = label if is_channel_name(label) and _kind(label) == kinds[at] else base
        number = 1
        while name in names.values():
            name = f"{base}_{(number := number + 1)}"
        names[at] = name
    return [
        Channel(
            names[at], kinds[at], c.rate_hz, c.unit or unit_in(c.label), c.scale, c.offset, c.label
        )
        for at, c in enumerate(columns)
    ]


def _kind(name: str) -> Kind:
    return cast(Kind, next((kind for kind in KINDS if name.startswith(kind)), "other"))


def _role(column: Column) -> str:
    role = column.role or role_of(column.label, column.unit)
    kind = _kind(role)
    if kind in _SLOWEST_HZ and not _SLOWEST_HZ[kind] <= column.rate_hz <= MAX_RATE_HZ:
        is_rate = words_of(column.label) == "pulse" and column.rate_hz < _SLOWEST_HZ[kind]
        return "heart_rate" if is_rate else "other"
    repeats = column.rate_hz > _FASTEST_BEATS_HZ and not is_channel_name(column.label)
    return "other" if kind == "beat_interval" and repeats else role


def _sort_pulse_from_rate(columns: Sequence[Column], roles: list[str]) -> None:
    """`Pulse` beside `Pleth` is a rate. A lone `hr` with many samples a second is a waveform."""
    for at, column in enumerate(columns):
        words = words_of(column.label)
        if words == "pulse" and roles[at] == "ppg" and roles.count("ppg") > 1:
            roles[at] = "heart_rate"
        elif words == "hr" and len(columns) == 1 and column.rate_hz >= _SLOWEST_HZ["ppg"]:
            roles[at] = ""


def _chosen(columns: Sequence[Column], chosen: Mapping[str, str]) -> dict[int, str]:
    labels = [column.label for column in columns]
    numbers = [column.number or at for at, column in enumerate(columns, 1)]
    names: dict[int, str] = {}
    for name, word in chosen.items():
        at = find_column(word, labels, numbers)
        if at is None or at in names:
            problem = "is no signal column" if at is None else "is given twice"
            raise InputError(f"--channel: '{word}' {problem}. Choose from {listed(columns)}.")
        if not _SLOWEST_HZ.get(_kind(name), 0) <= columns[at].rate_hz <= MAX_RATE_HZ:
            raise InputError(
                f"'{labels[at]}' has {columns[at].rate_hz:g} samples a second, which cannot be "
                f"{name}. Check --channel, --rate and --time-unit."
            )
        names[at] = name
    return names


def _take_lone_column(
    columns: Sequence[Column], roles: list[str], stem: str, notes: list[str]
) -> None:
    """A file's only signal is what the file's name says, or else a pulse."""
    unknown = [at for at, role in enumerate(roles) if not role]
    if len(unknown) != 1 or any(role not in ("", "other") for role in roles):
        return
    column = columns[unknown[0]]
    role = named if (named := role_of(stem)) in ("ecg", "resp", "abp") else "ppg"
    if _SLOWEST_HZ[role] <= column.rate_hz <= MAX_RATE_HZ:
        roles[unknown[0]] = role
        other = "ecg" if role == "ppg" else "ppg"
        notes.append(
            f"'{column.label}' does not say what it measures and is taken as {role}. If it is "
            f"not, say so: --channel {other}={column.number or unknown[0] + 1}."
        )


def _name_axes(columns: Sequence[Column], roles: list[str]) -> None:
    """Three accelerometer columns with no axis in their labels are x, y and z in turn."""
    plain = [at for at, role in enumerate(roles) if role == "acc"]
    bare = [at for at, c in enumerate(columns) if not roles[at] and words_of(c.label) in "xyz"]
    if sorted(words_of(columns[at].label) for at in bare) == ["x", "y", "z"]:
        for at in bare:
            roles[at] = f"acc_{words_of(columns[at].label)}"
    for number, at in enumerate(plain):
        roles[at] = "other" if len(plain) % 3 else f"acc_{'xyz'[number % 3]}"


def _note_unknown(columns: Sequence[Column], roles: Sequence[str], notes: list[str]) -> None:
    """A file that has, say, a temperature would be analysed without its unrecognised pulse."""
    kinds = set(map(_kind, roles))
    unknown = [c.label for c, role in zip(columns, roles, strict=True) if not role]
    if unknown and kinds != {"other"} and not kinds & {"ppg", "ecg"}:
        notes.append(
            "No column is recognised as PPG or ECG. If one is, say so: "
            f'--channel "ppg={unknown[0]}".'
        )


def _note_rivals(pulses: Sequence[Column], notes: list[str]) -> None:
    """PPG1 and PPG2 are one sensor's. Two unrelated labels may not both be meant."""
    families = {re.sub(r"[\d ]", "", words_of(column.label)) for column in pulses}
    if len(families) > 1 or len({column.label for column in pulses}) < len(pulses):
        labels = " and ".join(f"'{column.label}'" for column in pulses)
        notes.append(
            f"{labels} each look like a PPG, and all are used. To use one alone: "
            f'--channel "ppg={pulses[0].label}".'
        )


def _safe_name(label: str) -> str:
    name = "_".join(re.findall("[a-z0-9]+", in_ascii(without_unit(label)).lower()))[:40]
    name = name.rstrip("_") or "column"
    return name if name[0].isalpha() and not is_channel_name(name) else f"other_{name}"


def in_standard_units(
    channels: Sequence[Channel], first_values: Callable[[int], Floats], notes: list[str]
) -> list[Channel]:
    """Scale to g, degC and ms. Where a file names no unit, the size of its values tells."""
    result = []
    axes = [at for at, channel in enumerate(channels) if channel.kind == "acc"]

    def typical(at: int) -> float:
        values = first_values(at)
        values = values[np.isfinite(values)] * channels[at].scale + channels[at].offset
        if channels[at].kind not in WAVEFORM_KINDS:
            values = values[values != 0]
        return float(np.median(np.abs(values))) if len(values) else 0.0

    for at, channel in enumerate(channels):
        unit, known = conversion(channel.kind, channel.unit, channel.label)
        if known is None:
            if channel.kind == "acc":
                sensor = [a for a in axes if channels[a].name[5:] == channel.name[5:]]
                known, said = _from_gravity(float(np.linalg.norm([typical(a) for a in sensor])))
            else:
                known, said = _from_size(channel, typical(at))
            if said and said not in notes:
                notes.append(said)
        if known is None:
            result.append(replace(channel, kind="other", name=f"other_{channel.name}"))
            continue
        scale, offset = channel.scale * known[0], channel.offset * known[0] + known[1]
        result.append(replace(channel, unit=unit, scale=scale, offset=offset))
    return result


def _from_gravity(size: float) -> tuple[tuple[float, float], str]:
    if size < 3:
        return (1.0, 0.0), ""
    per_g = next((one for one in (9.80665, 1000.0) if 0.7 < size / one < 1.4), round(size, 1))
    return (1 / per_g, 0.0), (
        f"The accelerometer names no unit. Going by gravity, {per_g:g} is taken as 1 g."
    )


def _from_size(channel: Channel, size: float) -> tuple[tuple[float, float] | None, str]:
    label = f"'{channel.label}'"
    if channel.kind == "beat_interval" and 0 < size < 5:
        return (1e3, 0.0), f"{label} names no unit and is taken as seconds."
    if channel.kind == "temperature" and 70 < size < 115:
        return (5 / 9, -160 / 9), f"{label} names no unit and is taken as degrees Fahrenheit."
    if channel.kind == "spo2" and 0.5 < size <= 1:
        return (100.0, 0.0), f"{label} is taken as a fraction of 1."
    largest = {"temperature": 70, "spo2": 100.5, "battery": 100.5, "heart_rate": 300}
    if size > largest.get(channel.kind, np.inf) or channel.unit.lower() in ("v", "mv", "volts"):
        return None, f"{label} is not in a unit of {channel.kind}, and is not analysed."
    return (1.0, 0.0), ""
