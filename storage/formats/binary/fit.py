"""Garmin's FIT activity files, through fitdecode: beat intervals, heart rate and temperatures."""

import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fitdecode
import numpy as np

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.formats.content import Content, marker
from storage.formats.options import ReadOptions
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import sheet_of_arrays
from storage.text import open_bytes

_EPOCH_S = 631_065_600  # the last day of 1989
_FIRST_DATE_S = 0x1000_0000  # smaller times count from when the device was switched on
_INTERVALS = {"hrv": 1000.0, "beat_intervals": 1.0}  # by message: milliseconds in its unit
# A record's `temperature` is the air's at the watch, and is not read.
_READINGS = {"heart_rate": "bpm", "core_temperature": "degC", "skin_temperature": "degC"}


def read(path: Path, options: ReadOptions) -> list[Content]:
    whole = Content([], zoned=True)
    stamps: dict[str, array[float]] = defaultdict(lambda: array("d"))
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    now_s, laps = 0.0, list[float]()
    for message in _messages(path, whole.notes):
        stated = message.get_raw_value("timestamp", fallback=None)
        if message.name in ("record", "event") and isinstance(stated, int):
            # Intervals carry no time, so each takes that of the next message that has one.
            now_s = float(stated)
            stamps["IBI"].extend([now_s] * (len(values["IBI"]) - len(stamps["IBI"])))
        if message.name in _INTERVALS:
            times = message.get_value("time", fallback=None)
            times = times if isinstance(times, tuple) else (times,)
            values["IBI"].extend(t * _INTERVALS[message.name] for t in times if t)
        elif message.name == "lap" and isinstance(stated, int):
            laps.append(stated)
        elif message.name == "record" and now_s:
            for name, value in {f.name: f.value for f in message.fields if f.value}.items():
                if name in _READINGS and isinstance(value, int | float):
                    stamps[name].append(now_s)
                    values[name].append(value)
    later_ms = values["IBI"][len(stamps["IBI"]) :]
    stamps["IBI"].extend(now_s + np.cumsum(later_ms) / 1000)
    if not any(values.values()):
        raise InputError(
            "it is a FIT file with no heart rate and no beat intervals. Give an activity that "
            "was recorded with a strap, and with HRV logging on."
        )
    whole.dated = now_s >= _FIRST_DATE_S
    for name in filter(values.get, list(values)):
        columns = [np.array(stamps[name]) + _EPOCH_S, np.array(values[name])]
        sheet = sheet_of_arrays(columns, ["time", name], ["s", _READINGS.get(name, "ms")])
        for content in contents_of(sheet, ReadOptions(time_column="1"), only=[1]):
            whole.tracks += [track.renumbered() for track in content.tracks]
            whole.notes += [note for note in content.notes if note not in whole.notes]
    whole.events = [
        marker(round((at_s + _EPOCH_S) * NS), f"lap {n}") for n, at_s in enumerate(laps[:-1], 2)
    ]
    return [whole]


def _messages(path: Path, notes: list[str]) -> Iterator[Any]:
    """A watch that ran flat leaves a file with no end, and all before that is good."""
    strict = {
        "check_crc": fitdecode.CrcCheck.RAISE,
        "error_handling": fitdecode.ErrorHandling.IGNORE,
    }
    with open_bytes(path) as file, warnings.catch_warnings(action="ignore"):
        try:
            for frame in fitdecode.FitReader(file, processor=None, **strict):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA:
                    yield frame
        except (fitdecode.FitEOFError, EOFError):
            notes.append("The file is cut off. All before the cut is read.")
        except fitdecode.FitCRCError:
            notes.append("Its checksum is wrong, so some values may be. Copy it again.")
        except fitdecode.FitError as error:
            notes.append(f"The file is damaged ({error}). All before the damage is read.")
