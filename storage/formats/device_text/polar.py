"""The files of the Polar Sensor Logger app: one for each stream, all on the phone's clock."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bus.messages.records import Event, Floats
from bus.plumbing.errors import InputError
from storage.formats.content import Column, Content, marker
from storage.formats.labels import unit_in, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, trimmed
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import Stamps
from storage.formats.tabular.text_sheet import head_lines, text_sheet
from storage.text import open_text

# By a label's words. Columns that are not here, such as contact flags, are left out.
_ROLES = {
    r"channel \d+": "ppg",
    r"ambient( \d+)?": "other",
    r"ecg\b.*": "ecg",
    r"[xyz] mg": "acc",
    r"[xyz] (dps|g)": "other",  # G is gauss here
    r"hr bpm": "heart_rate",
    r"(pp|rr) interval ms": "beat_interval",
    r".*temp.*": "temperature",
}


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    first = next((n for n, s in enumerate(head) if words_of(s).startswith("phone timestamp")), None)
    if first is None:
        raise InputError("its header does not begin with 'Phone timestamp'. Mend that line.")
    separator = next((s for s in ";\t,|" if s in head[first]), ";")
    labels = trimmed(head[first], separator)
    words = [words_of(label) for label in labels]
    if words[-1].startswith("marker"):
        return [Content([], True, events=list(_markers(path, separator, options)))]
    layout = Layout(separator, first + 1, labels, [""] * len(labels))
    # The sensor's clock spaces the samples best, but it may restart when the link does.
    sensor = [str(at) for at, text in enumerate(words, 1) if text.startswith("sensor timestamp")]
    if sensor and not options.time_column:
        try:
            found = _read(path, layout, head, options.model_copy(update={"time_column": sensor[0]}))
        except InputError:
            pass
        else:
            rows = (trimmed(line, separator)[int(sensor[0]) - 1 :] for line in head[first + 1 :])
            device_ns = next((int(row[0]) for row in rows if row and row[0].isdecimal()), None)
            return [replace(content, device_ns=device_ns) for content in found]
    return _read(
        path, layout, head, options.model_copy(update={"time_column": options.time_column or "1"})
    )


def _role(label: str) -> str:
    words = words_of(label)
    role = next((role for form, role in _ROLES.items() if re.fullmatch(form, words)), "")
    return f"acc_{words[0]}" if role == "acc" else role


def _read(path: Path, layout: Layout, head: list[str], options: ReadOptions) -> list[Content]:
    sheet = text_sheet(path, layout, head, options)
    words = [words_of(label) for label in layout.labels]
    wanted = [at for at, label in enumerate(layout.labels) if _role(label)]
    intervals = [at for at in wanted if _role(layout.labels[at]) == "beat_interval"]
    if intervals and "blocker" in words:
        sheet.chunks = partial(_trusted, sheet.chunks(), intervals[0], words.index("blocker"))
    contents = contents_of(sheet, options, only=intervals or wanted)
    for content in contents:
        content.tracks = [
            replace(t, columns=[_named(c) for c in t.columns]) for t in content.tracks
        ]
    return contents


def _trusted(chunks: Iterator[Floats], interval_at: int, blocker_at: int) -> Iterator[Floats]:
    """The blocker is set where the sensor itself does not trust the interval."""
    for rows in chunks:
        rows[rows[:, blocker_at] > 0, interval_at] = np.nan
        yield rows


def _named(column: Column) -> Column:
    role = column.role or _role(column.label)
    sensor = {"dps": "gyro ", "G": "magnetometer "}.get(unit_in(column.label), "")
    rate_hz = 0 if role == "beat_interval" else column.rate_hz
    return replace(column, label=sensor + column.label, rate_hz=rate_hz, role=role)


def _markers(path: Path, separator: str, options: ReadOptions) -> Iterator[Event]:
    stamps, spans = Stamps(options.date_order or "dmy"), 0
    with open_text(path, options.encoding) as file:
        for cells in (trimmed(line, separator) for line in file):
            if len(cells) > 1 and np.isfinite(after_ns := stamps(cells[:1])[0]):
                event = marker((stamps.base_ns or 0) + round(after_ns), cells[1])
                state = {"MARKER_START": "start", "MARKER_STOP": "end"}.get(event.text.upper())
                spans += state == "start"
                if state:
                    event = replace(
                        event, text=f"marker {spans}", key=f"polar-{spans}", state=state
                    )
                yield event
