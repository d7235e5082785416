"""FIT files of activities and of all-day monitoring, through fitdecode."""

import io
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import fitdecode
import numpy as np

from bus.plumbing.errors import InputError
from storage.formats.content import Column, Content
from storage.formats.labels import role_of, words_of
from storage.formats.options import ReadOptions
from storage.formats.sport.activity import HEART_RATE, Activity
from storage.formats.sport.fit_beats import Intervals, StrapMemory
from storage.text import open_bytes

_EPOCH_S = 631_065_600  # the last day of 1989
_FIRST_DATE_S = _EPOCH_S + 0x1000_0000  # smaller times count from when the device was switched on
_LATE_S = 3600  # by which a monitoring message may lie before the last full time

_STRAP_RATE = replace(HEART_RATE, label="strap heart_rate")
_BREATHING = Column("device_resp_rate", 0, "1/min", role="other")
_SPO2 = Column("SpO2", 0, "%", role="spo2")
# By message and field. A record's `temperature` is the air's at the watch, and is not read.
_READINGS = {
    "record": {
        "heart_rate": HEART_RATE,
        "core_temperature": Column("core_temperature", 0, "degC"),
        "enhanced_respiration_rate": _BREATHING,
        "respiration_rate": _BREATHING,
    },
    "monitoring": {"heart_rate": HEART_RATE},
    "respiration_rate": {"respiration_rate": _BREATHING},
    "spo2_data": {"reading_spo2": _SPO2},
    "hsa_heart_rate_data": {"heart_rate": HEART_RATE},
    "hsa_respiration_data": {"respiration_rate": _BREATHING},
    "hsa_spo2_data": {"reading_spo2": _SPO2},
}
# Apps add fields of their own. These words make one a summary or a setting, and no reading.
_NO_READING = re.compile(
    r"\b(avg|average|max\w*|min|rest\w*|zones?|target|delta|diff\w*|drift|pct|percent\w*|reserve|"
    r"recovery|lap|ratio|limit|threshold|decoupling|efficiency|per)\b"
)
_NATIVE_ROLES = {3: "heart_rate", 139: "core_temperature"}


def read(path: Path, options: ReadOptions) -> list[Content]:
    reader = _Reader()
    for message in _messages(path, reader.activity.notes):
        reader.take(message)
    return [reader.content()]


class _Reader:
    def __init__(self) -> None:
        self.activity = Activity()
        self._logged, self._optical = Intervals("IBI"), Intervals("optical IBI")
        self._of_apps: dict[str, Intervals] = {}
        self._strap = StrapMemory()
        self._first_s: float | None = None  # of the activity
        self._last_s: float | None = None
        self._monitored_s: int | None = None  # the last monitoring message's, from FIT's epoch
        self._lap_ends_s: list[float] = []
        self._interleaved = False  # whether intervals were written between the records
        self._records, self._pending = 0, False

    def take(self, message: Any) -> None:
        own = {f.name: f for f in message.fields if f.field_def and not f.field_def.is_dev}

        def listed(name: str) -> tuple[int, ...]:
            raw = own[name].raw_value if name in own else None
            items = raw if isinstance(raw, tuple) else (raw,)
            return tuple(item for item in items if isinstance(item, int))

        now_s = self._time_s(message, listed("timestamp_16"))
        if message.name == "hrv":
            self._logged.add(listed("time"))
            self._pending = self._records > 0
        elif message.name == "hr":
            self._take_stored(now_s, listed)
        if now_s is None:
            return
        if message.name in ("record", "event"):
            self._logged.stamp(now_s)
            self._first_s, self._last_s = self._first_s or now_s, now_s
        if message.name == "record":
            self._records, self._interleaved = self._records + 1, self._interleaved or self._pending
            self._take_from_apps(now_s, message)
        elif message.name == "lap":
            self._lap_ends_s.append(now_s)
        elif message.name in ("beat_intervals", "raw_bbi"):
            self._optical.add(listed("time") if message.name == "beat_intervals" else ())
            self._optical.add_packed(listed("data"))
            self._optical.stamp(now_s + sum(listed("timestamp_ms")) / 1000)
        for name, column in _READINGS.get(message.name, {}).items():
            values = own[name].value if name in own else ()
            for after_s, value in enumerate(values if isinstance(values, tuple) else (values,)):
                self.activity.add(column, now_s + after_s, value)

    def _time_s(self, message: Any, short: tuple[int, ...]) -> float | None:
        """Most monitoring messages give only the low 16 bits of their time."""
        time_s = message.get_raw_value("timestamp", fallback=None)
        if not isinstance(time_s, int):
            if not short or self._monitored_s is None:
                return None
            time_s = self._monitored_s + (short[0] - self._monitored_s + _LATE_S) % 65536 - _LATE_S
        if message.name.startswith("monitoring") or self._monitored_s is None:
            self._monitored_s = time_s
        return float(time_s + _EPOCH_S)

    def _take_stored(self, now_s: float | None, listed: Callable[[str], tuple[int, ...]]) -> None:
        counts = listed("event_timestamp")
        if now_s is not None:
            now_s += sum(listed("fractional_timestamp")) / 32768 or sum(listed("time256")) / 256
            if counts:
                self._strap.anchor(counts[0], now_s)
        times_s = [
            *self._strap.whole(counts),
            *self._strap.short(listed("event_timestamp_12")),
        ]
        times_s = times_s or ([] if now_s is None else [now_s])
        for time_s, rate_bpm in zip(times_s, listed("filtered_bpm"), strict=False):
            self.activity.add(_STRAP_RATE, time_s, rate_bpm)

    def _take_from_apps(self, now_s: float, message: Any) -> None:
        for own in (f for f in message.fields if f.field_def and f.field_def.is_dev):
            column = _app_column(str(own.name), str(own.units or ""), own.field.native_field_num)
            if column and column.role != "beat_interval":
                self.activity.add(column, now_s, own.value)
            elif column and isinstance(own.value, tuple):  # a single one is only the latest
                series = self._of_apps.setdefault(column.label, Intervals(column.label))
                series.add(own.value)
                series.stamp(now_s)

    def content(self) -> Content:
        logged, notes = self._logged, self.activity.notes
        if logged.values_ms and not self._interleaved:
            del logged.stamps_s[:]
            if self._records:
                notes.append("Its intervals have no times, and are taken to run from the start.")
        logged.run_from((self._last_s if logged.stamps_s else self._first_s) or _EPOCH_S)
        every = [logged, self._strap.intervals, self._optical, *self._of_apps.values()]
        every.sort(key=lambda series: (series is self._optical, -len(series.values_ms)))
        if not self.activity.columns() and not any(series.values_ms for series in every):
            remedy = "Give an activity with a heart-rate sensor, or a monitoring file."
            raise InputError(" ".join(["it has no heart rate and no intervals.", *notes, remedy]))
        if _BREATHING in self.activity.columns():
            notes.append(
                f"The device's own breathing rate, about "
                f"{np.median(self.activity.values(_BREATHING)):.3g} a minute, is the channel "
                f"{_BREATHING.label}. It is never taken for resp_rate_bpm."
            )
        self.activity.lap_starts_s = self._lap_ends_s[:-1]
        whole, span_s = self.activity.content(s for series in every for s in series.stamps_s)
        whole.tracks.sort(key=lambda track: track.columns[0].label != HEART_RATE.label)
        whole.tracks[:0] = [track for series in every for track in series.tracks(span_s)]
        whole.dated = span_s[0] >= _FIRST_DATE_S
        return whole


@lru_cache(maxsize=256)
def _app_column(name: str, unit: str, native: int | None) -> Column | None:
    """What an app's field holds: by the standard field that it stands in for, or by its name."""
    words, role = words_of(name), role_of(name, unit)
    if _NO_READING.search(words) or (role != "spo2" and "%" in name + unit):
        return None
    role = _NATIVE_ROLES.get(native or 0, role)
    label = f"app {name}" if name == HEART_RATE.label else name
    if re.search(r"\b(resp\w*|breath\w*) ?(rate|freq\w*)", words):
        return Column(label, 0, unit, role="other")
    if re.fullmatch(r"r ?rs?", words):
        role = "beat_interval"
    if role == "temperature" and "skin" not in words:
        return None
    if role in ("heart_rate", "beat_interval", "spo2", "temperature", "core_temperature"):
        return Column(label, 0, unit, role=role)
    return None


def _messages(path: Path, notes: list[str]) -> Iterator[Any]:
    """A watch that ran flat leaves a file with no end, and all before that is good."""
    data = bytearray()
    with suppress(EOFError), open_bytes(path) as file:
        while part := file.read(1 << 12):
            data += part
    if data[4:8] == bytes(4):  # its length is written last
        data[4:8] = struct.pack("<I", len(data))
    lenient = {
        "check_crc": fitdecode.CrcCheck.READONLY,
        "error_handling": fitdecode.ErrorHandling.IGNORE,
    }
    with warnings.catch_warnings(action="ignore"):
        try:
            for frame in fitdecode.FitReader(io.BytesIO(data), processor=None, **lenient):
                if frame.frame_type == fitdecode.FIT_FRAME_DATA:
                    yield frame
                elif frame.frame_type == fitdecode.FIT_FRAME_CRC and not frame.matched:
                    notes.append("Its checksum is wrong, so some values may be. Copy it again.")
        except fitdecode.FitEOFError:
            notes.append("The file is cut off. All before the cut is read.")
        # On a field of the wrong size or type, fitdecode fails with whatever comes of it.
        except (fitdecode.FitError, AssertionError, LookupError, TypeError, ValueError) as error:
            notes.append(f"The file is damaged ({error}). All before the damage is read.")
