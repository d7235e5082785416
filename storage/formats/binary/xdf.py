"""XDF, as Lab Streaming Layer's recorder writes it. pyxdf puts all streams on one clock."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from bus.messages.records import NS, Event, Floats
from bus.plumbing.errors import InputError
from storage.formats.content import Content, Track, marker
from storage.formats.labels import conversion, may_name_intervals, role_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import sheet_of_arrays
from storage.formats.tabular.stamps import Stamps
from storage.formats.timing.even_grid import MAX_BACK_NS, MAX_GAP_NS
from storage.text import open_bytes

_UNIX_S = (1e9, 4e9)  # some programs stamp samples with the date, and not with LSL's clock
_MAX_MARKERS = 10_000
_WAVE_HZ = 5  # slower streams hold readings, whose stated rate means little
_MOST_BPM = 250
_MOST_LEAPS = 10
_AFTER_RESET_S = 5.0


def read(path: Path, options: ReadOptions) -> list[Content]:
    whole = Content([])
    with open_bytes(path) as file, _complaints(whole.notes):
        streams, header = pyxdf.load_xdf(file, dejitter_timestamps=False)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    signals = [stream for stream in streams if not _holds_markers(stream)]
    origin_s = min((stream["time_stamps"][0] for stream in signals), default=0.0)
    began = Stamps()
    began([_text(header or {}, "info", "datetime")])
    start_ns, whole.dated, whole.zoned = began.base_ns or 0, began.dated, began.zoned
    if _UNIX_S[0] < origin_s < _UNIX_S[1]:
        start_ns, whole.dated, whole.zoned = round(origin_s * 1e6) * 1000, True, True
    owners: dict[str, str] = {}
    seen = Counter[tuple[str, str]]()
    for stream in streams:
        name, times_s = _text(stream, "info", "name"), stream["time_stamps"] - origin_s
        seen[alike := (name, _text(stream, "info", "type"))] += 1
        name += f" #{seen[alike]}" * (seen[alike] > 1)  # two straps of one make share a name
        if _holds_markers(stream):
            whole.events += _markers(stream["time_series"], start_ns + times_s * NS)
            continue
        try:
            tracks = _tracks(stream, name, times_s, start_ns, options, whole.notes)
        except InputError:
            whole.notes.append(f"Stream '{name}' is left out: its times jump, or stand still.")
            continue
        whole.tracks += [_of_one_wearer(track, name, owners, whole.notes) for track in tracks]
    return [whole]


@contextmanager
def _complaints(notes: list[str]) -> Iterator[None]:
    """pyxdf skips what is damaged, and says so only in its log."""

    def keep(record: logging.LogRecord) -> bool:
        note = "The file is damaged or cut off. What could be read around that is used."
        if record.levelno >= logging.ERROR and note not in notes:
            notes.append(note)
        return False

    log = logging.getLogger("pyxdf.pyxdf")
    log.addFilter(keep)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.removeFilter(keep)


def _part(tree: Any, *names: str) -> Any:
    """pyxdf gives each XML element as a list of those with its name."""
    for name in names:
        tree = tree[0] if isinstance(tree, list) and tree else tree
        tree = tree.get(name) if isinstance(tree, dict) else None
    return tree or []


def _text(tree: Any, *names: str) -> str:
    return next((part.strip() for part in _part(tree, *names) if isinstance(part, str)), "")


def _holds_markers(stream: Any) -> bool:
    if isinstance(stream["time_series"], list):
        return True
    name = _text(stream, "info", "name")
    of_beats = may_name_intervals(name) or role_of(name) == "heart_rate"
    return _text(stream, "info", "type").lower().startswith(("marker", "event")) and not of_beats


def _markers(samples: Any, times_ns: Any) -> Iterator[Event]:
    before = None
    for sample, time_ns in zip(samples[:_MAX_MARKERS], times_ns, strict=False):
        text = " ".join(cell if isinstance(cell, str) else f"{cell:g}" for cell in sample)
        held = not isinstance(samples, list) and text == before and len(samples) > 1000
        if text.strip("0 ") and not held and abs(time_ns) < 2**62:
            yield marker(round(time_ns), text)
        before = text


def _tracks(
    stream: Any, name: str, times_s: Any, start_ns: int, options: ReadOptions, notes: list[str]
) -> list[Track]:
    values = np.asarray(stream["time_series"])
    kind = _text(stream, "info", "type")
    described = _part(stream, "info", "desc", "channels", "channel")
    described = described if len(described) == values.shape[1] else [{}] * values.shape[1]
    own = [_text(part, "label") or _text(part, "name") for part in described]
    labels = [
        _telling(label, _text(part, "type"), kind, name)
        for label, part in zip(own, described, strict=True)
    ]
    # A stream of intervals often keeps the type and the unit of the one that it was copied from.
    slow = len(times_s) < _WAVE_HZ * np.ptp(times_s)
    if len(labels) == 1 and slow and may_name_intervals(name) and np.median(values) > _MOST_BPM:
        labels = ["RR"]
    units = [_text(part, "unit") for part in described]
    units = [
        "" if may_name_intervals(label) and not conversion("beat_interval", unit, "")[1] else unit
        for label, unit in zip(labels, units, strict=True)
    ]
    stated_hz = to_number(_text(stream, "info", "nominal_srate"))
    rate_hz = stated_hz if stated_hz > 0 else options.rate_hz

    def timed(times_s: Floats) -> list[Content]:
        sheet = sheet_of_arrays([times_s, *values.T], ["time", *labels], ["s", *units])
        signals = range(1, len(labels) + 1)
        return contents_of(sheet, ReadOptions(time_column="1"), rate_hz, start_ns, signals)

    try:
        contents = timed(times_s)
    except InputError:
        contents = timed(_mended(times_s, rate_hz, name, notes))
    tracks = []
    for content in contents:
        notes += [f"{name}: {note}" for note in content.notes]
        for track in content.tracks:
            columns = []
            for column in track.columns:
                at = (column.number or 2) - 2
                label = f"{name} {own[at] or (at + 1 if len(own) > 1 else '')}".strip()
                role = column.role or role_of(column.label, column.unit)
                columns.append(replace(column, label=label, role=role, number=None))
            tracks.append(replace(track, columns=columns))
    for found_hz in {track.columns[0].rate_hz for track in tracks}:
        if found_hz > _WAVE_HZ and stated_hz > 0 and abs(found_hz / stated_hz - 1) > 0.02:
            notes.append(
                f"'{name}' states {stated_hz:g} Hz, but its times show {found_hz:g} Hz, which is "
                "used."
            )
    return tracks


def _mended(times_s: Floats, rate_hz: float | None, name: str, notes: list[str]) -> Floats:
    """A stream's samples are in order, whatever its stamps say."""
    if rate_hz and len(times_s) > 1 and not np.ptp(times_s):
        notes.append(f"'{name}' has one time for all its samples, so its rate times them.")
        return np.asarray(times_s[0] + np.arange(len(times_s)) / rate_hz)
    steps_s = np.diff(times_s, prepend=times_s[0])
    leaps = (steps_s < -MAX_BACK_NS / NS) | (steps_s > MAX_GAP_NS / NS)
    if not 0 < leaps.sum() <= _MOST_LEAPS:
        return times_s
    notes.append(
        f"The clock of '{name}' was reset. Its samples go on after a gap, and may no longer line "
        "up with other streams."
    )
    return np.asarray(times_s - np.cumsum(np.where(leaps, steps_s - _AFTER_RESET_S, 0)))


def _telling(label: str, *around: str) -> str:
    """A label such as `X` says little without its channel's type, or its stream's type or name."""
    for words in (label, *(f"{context} {label}" for context in around)):
        if role_of(words):
            return words
        if may_name_intervals(words):
            return "RR"
    return label or "signal"


def _of_one_wearer(track: Track, name: str, owners: dict[str, str], notes: list[str]) -> Track:
    """A recorder takes every stream on the network, so a second ECG may be someone else's."""
    columns = list(track.columns)
    for at, column in enumerate(columns):
        if column.role not in ("", "other") and owners.setdefault(column.role, name) != name:
            columns[at] = replace(column, role="other")
            note = (
                f"'{name}' measures the same as '{owners[column.role]}', perhaps of another "
                "person, and is not analysed. --channel chooses between them."
            )
            notes += [note] * (note not in notes)
    return replace(track, columns=columns)
