"""Giving a file's columns their channel names and kinds."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import cast

import numpy as np

from bus.messages.records import KINDS, Channel, Floats, Kind
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_RATE_HZ
from storage.formats.channels.shapes import channel_flags, shape_of
from storage.formats.content import Column
from storage.formats.labels import (
    SIGNAL_KINDS,
    in_ascii,
    role_of,
    signal_named,
    unit_in,
    without_unit,
    words_of,
)
from storage.formats.options import is_channel_name
from storage.formats.timing.beat_track import unit_s

# Slower than this a column cannot hold the waveform: it is a rate, or a summary, of that name.
_SLOWEST_HZ = {"ppg": 8.0, "ecg": 8.0, "abp": 8.0, "resp": 1.5, "acc": 0.5}
_FASTEST_BEATS_HZ = 5.0  # faster, and an interval column repeats its values between beats
_CARDIAC = re.compile(r"(cardiac|pulse)( \d+)?")  # said of an ECG as well
_MOVEMENT = re.compile(r"acc|gyr|mag|^[agm]? ?[xyz]\b")  # which pulses too, at each step
_ROUGH_MS = 15  # intervals in steps this long were counted in a PPG's samples, at 64 Hz or less
_OF_THE_BODY = {"vertical": "x", "lateral": "y", "sagittal": "z"}  # as Zephyr names its axes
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
    columns: Sequence[Column],
    first_values: Callable[[int], Floats],
    chosen: Mapping[str, str],
    use: Collection[str],
    stem: str,
    notes: list[str],
) -> list[Channel]:
    """A channel for each column, still in the file's units, after --channel and --use."""

    def shape(at: int) -> str:
        return shape_of(first_values(at), columns[at].rate_hz)

    roles = [_role(column) for column in columns]
    _sort_pulse_from_rate(columns, roles, first_values)
    for at, column in enumerate(columns):
        if roles[at] == "ppg" and _CARDIAC.fullmatch(words_of(column.label)):
            roles[at] = shape(at) or "ppg"
    names = _chosen(columns, chosen)
    for at, role in enumerate(roles):
        if at not in names and role in names.values() and role != "other":
            roles[at] = "other"  # the user has said which column that is
    if not names:
        _take_lone_column(columns, roles, use, stem, shape, notes)
    _name_axes(columns, roles, stem)
    has_wave = {"ppg", "ecg"} & {_kind(names.get(at) or role) for at, role in enumerate(roles)}
    for at, column in enumerate(columns if has_wave and "beat_interval" not in use else ()):
        if roles[at] == "beat_interval" and at not in names and _are_rough(first_values(at)):
            roles[at] = "other"
            notes.append(
                f"'{column.label}' is rougher than the beats of the signal beside it, and is not "
                f'analysed. To use it: --channel "beat_interval={column.label}".'
            )
    _note_rivals(
        [c for at, c in enumerate(columns) if roles[at] == "ppg" and at not in names], notes
    )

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
    name = name.removeprefix("core_")
    return cast(Kind, next((kind for kind in KINDS if name.startswith(kind)), "other"))


def _role(column: Column) -> str:
    role = column.role or role_of(column.label, column.unit)
    kind = _kind(role)
    if kind in _SLOWEST_HZ and not _SLOWEST_HZ[kind] <= column.rate_hz <= MAX_RATE_HZ:
        is_rate = _is_pulse(column) and column.rate_hz < _SLOWEST_HZ[kind]
        return "heart_rate" if is_rate else "other"
    repeats = column.rate_hz > _FASTEST_BEATS_HZ and not is_channel_name(column.label)
    return "other" if kind == "beat_interval" and repeats else role


def _are_rough(intervals: Floats) -> bool:
    """Whether they were counted in whole samples, as EmotiBit's and the E4's are."""
    given = intervals[intervals > 0]
    if len(given) < 20:
        return False
    steps = np.diff(np.unique(np.rint(given * unit_s(given) * 1000)))
    return bool(len(steps) and min(steps) >= _ROUGH_MS)


def _is_pulse(column: Column) -> bool:
    return bool(re.fullmatch(r"pulse?( \w| left| right)?", words_of(column.label)))


def _sort_pulse_from_rate(
    columns: Sequence[Column], roles: list[str], first_values: Callable[[int], Floats]
) -> None:
    """A `Pulse` that holds its value is a rate. A lone `hr` with many samples is a waveform."""
    for at, column in enumerate(columns):
        if _is_pulse(column) and roles[at] == "ppg":
            values = first_values(at) * column.scale + column.offset
            values = values[values > 0]
            held = len(values) > 1 and np.mean(np.diff(values) == 0) > 0.8
            beside = any(
                r == "ppg" and not _is_pulse(c) for c, r in zip(columns, roles, strict=True)
            )
            if (held or beside) and len(values) and 20 < np.median(values) < 260:
                roles[at] = "heart_rate"
        elif words_of(column.label) == "hr" and len(columns) == 1:
            roles[at] = "" if column.rate_hz >= _SLOWEST_HZ["ppg"] else roles[at]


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
    columns: Sequence[Column],
    roles: list[str],
    use: Collection[str],
    stem: str,
    shape: Callable[[int], str],
    notes: list[str],
) -> None:
    """A file's only signal is what the user or the file's name says, or what it plainly is."""
    unknown = [at for at, role in enumerate(roles) if not role]
    if len(unknown) != 1 or any(role not in ("", "other") for role in roles):
        return
    column, looks = columns[unknown[0]], shape(unknown[0])
    used, named = [kind for kind in SIGNAL_KINDS if kind in use], signal_named(stem)
    role = named or looks
    if (named, looks) == ("ppg", "ecg"):  # people call an ECG a pulse too, but not a PPG
        role = looks if _CARDIAC.search(words_of(stem)) else ""
    role = used[0] if len(used) == 1 else role
    lead = f"'{column.label}' does not say what it measures"
    flag = f"--channel KIND={column.number or unknown[0] + 1}"
    if role and _SLOWEST_HZ[role] <= column.rate_hz <= MAX_RATE_HZ:
        roles[unknown[0]] = role
        notes.append(f"{lead} and is taken as {role}. If it is not, give its kind: {flag}.")
    elif column.rate_hz >= _SLOWEST_HZ["ppg"]:
        notes.append(f"{lead}, and its shape does not show it. Give its kind: {flag}.")


def _name_axes(columns: Sequence[Column], roles: list[str], stem: str) -> None:
    """Three accelerometer columns with no axis in their labels are x, y and z in turn."""
    plain = [at for at, role in enumerate(roles) if role == "acc"]
    words = (words_of(column.label).replace("axis", "").strip() for column in columns)
    axes = [_OF_THE_BODY.get(word, word) for word in words]
    bare = [at for at, axis in enumerate(axes) if not roles[at] and axis in ("x", "y", "z")]
    turning = re.search(r"\b(gyr|mag)", words_of(stem))
    if sorted(axes[at] for at in bare) == ["x", "y", "z"] and not turning:
        for at in bare:
            roles[at] = f"acc_{axes[at]}"
    for number, at in enumerate(plain):
        roles[at] = "other" if len(plain) % 3 else f"acc_{'xyz'[number % 3]}"


def flags_for_pulses(channels: Sequence[Channel], values: Callable[[int], Floats]) -> str:
    """The flags that would put to use the unrecognised channels that look like a heart's."""
    labels = [channel.label.casefold() for channel in channels]
    return channel_flags(
        (channel.label, shape_of(values(at), channel.rate_hz))
        for at, channel in enumerate(channels)
        if channel.kind == "other" and labels.count(labels[at]) == 1
        if not _MOVEMENT.search(words_of(channel.label)) and "other_acc" not in channel.name
    )


def flags_for_kinds(channel: Channel, values: Floats) -> str:
    """The flags for each thing that a channel of its rate and its size could be."""
    usual = np.median(values) * channel.scale + channel.offset if len(values) else 0
    kinds = ["heart_rate"] * bool(25 < usual < 220)
    if _SLOWEST_HZ["resp"] <= channel.rate_hz <= MAX_RATE_HZ:
        kinds = [kind for kind in ("ppg", "ecg", "resp") if channel.rate_hz >= _SLOWEST_HZ[kind]]
    elif 220 <= usual < 2600 or 0.22 < usual < 2.6:
        kinds = ["beat_interval"]
    return " or ".join(f'--channel "{kind}={channel.label}"' for kind in kinds)


def _note_rivals(pulses: Sequence[Column], notes: list[str]) -> None:
    """PPG1 and PPG2 are one sensor's. Two unrelated labels may not both be meant."""
    families = {re.sub(r"[\d ]", "", words_of(column.label)) for column in pulses}
    namesakes = len({column.label for column in pulses}) < len(pulses)
    if len(families) > 1 or namesakes:
        labels = " and ".join(f"'{column.label}'" for column in pulses)
        first = pulses[0].number if namesakes and pulses[0].number else pulses[0].label
        notes.append(
            f"{labels} each look like a PPG, and all are used. To use one alone: "
            f'--channel "ppg={first}".'
        )


def _safe_name(label: str) -> str:
    name = "_".join(re.findall("[a-z0-9]+", in_ascii(without_unit(label)).lower()))[:40]
    name = name.rstrip("_") or "column"
    return name if name[0].isalpha() and not is_channel_name(name) else f"other_{name}"
