"""The files of an Empatica E4 session: a start time, a rate, and then the samples."""

import re
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

from bus.messages.records import NS, Event
from bus.plumbing.errors import InputError
from storage.formats.content import Content, marker
from storage.formats.options import ReadOptions
from storage.formats.table import E4_START
from storage.formats.tabular.layout import NO_SEPARATOR, Layout, is_blank, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import moment_ns
from storage.formats.tabular.text_sheet import head_lines, text_sheet
from storage.text import read_text

_COUNTS_PER_G = 64
_UNITS = {"BVP": "", "TEMP": "degC", "EDA": "uS", "HR": "bpm"}
_BY_RATE = {64: "BVP", 1: "HR"}  # temperature and EDA share a rate, so only a name tells them


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    filled = [at for at, line in enumerate(head) if not is_blank(line)]
    filled = list(dropwhile(lambda at: not re.match(E4_START, head[at]), filled))
    if len(filled) < 2:
        return []
    line = head[filled[0]].strip()
    separator = next((s for s in ";\t" if s in line), NO_SEPARATOR)
    if separator == NO_SEPARATOR and "," in line and not re.fullmatch(r"\d+,\d{1,6}", line):
        separator = ","
    starts = trimmed(line, separator)
    start_ns = _time_ns(starts[0])
    if starts[-1].upper() == "IBI":
        layout = Layout(separator, filled[0] + 1, ["time", "IBI"], ["s", "s"])
        rate_hz, timed = None, options.timed_by(1, "s")
    else:
        rate_hz = to_number("".join(trimmed(head[filled[1]], separator)[:1]))
        timed = options.model_copy(update={"time_column": "none"})
        if not 0 < rate_hz < 1e6:
            raise InputError(
                "its second line should give its rate. Use the file as the E4 made it."
            )
        if len(starts) == 3:
            layout = Layout(separator, filled[1] + 1, ["ACC x", "ACC y", "ACC z"], ["g"] * 3)
        else:
            label = _label(path, rate_hz)
            layout = Layout(separator, filled[1] + 1, [label], [_UNITS[label]])
    signals = range(0 if rate_hz else 1, len(layout.labels))
    contents = contents_of(
        text_sheet(path, layout, head, options), timed, rate_hz, start_ns, signals
    )
    for content in contents:
        content.zoned = True
        for at, track in enumerate(content.tracks):
            scale = 1 / _COUNTS_PER_G if len(starts) == 3 else 1.0
            columns = [
                replace(c, scale=scale, rate_hz=c.rate_hz if rate_hz else 0) for c in track.columns
            ]
            content.tracks[at] = replace(track, columns=columns)
    return contents


def _label(path: Path, rate_hz: float) -> str:
    words = re.findall("[A-Z]+", path.name.upper())
    label = _BY_RATE.get(round(rate_hz)) or next((w for w in words if w in _UNITS), None)
    if label is None:
        raise InputError("it could be an E4's temperature or its EDA. Name it TEMP.csv or EDA.csv.")
    return label


def _time_ns(cell: str) -> int | None:
    seconds = to_number(cell)
    return round(seconds * 1000) * (NS // 1000) if 0 < seconds < 5e9 else moment_ns(cell)


def tags(path: Path) -> list[Event]:
    """The presses of the button, from tags.csv. Only its name tells it from any column of times."""
    times = (_time_ns(line.strip(' ,;"')) for line in read_text(path).splitlines())
    return [marker(time_ns, "button") for time_ns in times if time_ns]
