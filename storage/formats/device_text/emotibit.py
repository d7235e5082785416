"""EmotiBit: the raw file of its card, and the file for each signal that its DataParser makes."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from bus.messages.records import NS, Event, Floats
from storage.formats.content import Content, marker
from storage.formats.labels import in_ascii, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, trimmed
from storage.formats.tabular.numbers import to_number, to_numbers
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import Sheet, Words
from storage.formats.tabular.stamps import moment_ns
from storage.formats.tabular.text_sheet import head_lines, text_sheet
from storage.text import open_text

# By type tag. The tags alone mislead: PI is no perfusion index, and PR no pulse rate.
_LABELS = {
    "PG": "PPG green (PG)",
    "PR": "PPG red (PR)",
    "PI": "PPG infrared (PI)",
    **{f"A{axis}": f"ACC {axis} (g)" for axis in "XYZ"},
    **{f"G{axis}": f"gyro {axis} (deg/s)" for axis in "XYZ"},
    "TH": "thermopile temperature (degC)",
    "T0": "sensor temperature 0 (degC)",
    "T1": "sensor temperature (degC)",
    "EA": "EDA (uS)",
    "HR": "HR (bpm)",
    "BI": "IBI (ms)",
    "O2": "SpO2 (%)",
    "B%": "battery (%)",
}
_PAYLOAD = 6  # cells before it: time, packet number, length, tag, version and reliability
_NOTE, _LOCAL_TIMES = "UN", ("RB", "TL")
_LOCAL_TIME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d\d)-(\d\d)-(\d\d)-(\d+)")
_LOCAL_COLUMNS = ("localtimestamp", "epochtimestamp")
_GROUPED = re.compile(r"\d{1,3}([.,]\d{3})+")
_LINES = 4096


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    top = next((n for n, s in enumerate(head[:20]) if "packetnumber" in _squeezed(s)), None)
    return _raw(path, head, options) if top is None else _parsed(path, head, top, options)


def _squeezed(label: str) -> str:
    return words_of(label).replace(" ", "")


def _separator(lines: list[str]) -> str:
    return max(";\t|,", key=lambda mark: sum(line.count(mark) >= _PAYLOAD for line in lines))


def _parsed(path: Path, head: list[str], top: int, options: ReadOptions) -> list[Content]:
    separator = _separator(head[top : top + 1])
    labels = trimmed(head[top], separator)
    places = {_squeezed(label): at for at, label in enumerate(labels)}
    rows = [trimmed(line, separator) for line in head[top + 1 :]]

    def column(name: str) -> list[str]:
        return [row[places[name]] for row in rows if places.get(name, len(row)) < len(row)]

    named = (label for label in labels if _tag(label) in (*_LABELS, _NOTE))
    tag = _tag(next(named, "") or max(tags := column("typetag")[:9], key=tags.count, default=""))
    at = next((at for at, label in enumerate(labels) if _tag(label) == tag), len(labels) - 1)
    # Without a sync to the computer's clock, its column is no date.
    local = next((name for name in _LOCAL_COLUMNS if name in places), "")
    dated = any(1e9 < to_number(cell) < 5e9 for cell in column(local)[:9])
    if tag == _NOTE and dated:
        notes = (
            (to_number(row[places[local]]), row[at:])
            for row in rows
            if len(row) > max(at, places[local])
        )
        events = [_note(round(s * 1e6) * 1000, cells) for s, cells in notes if 1e9 < s < 5e9]
        return [Content([], True, True, events)]
    if tag not in _LABELS or "emotibittimestamp" not in places:
        return [Content([], dated, dated)]
    labels[at] = _LABELS[tag]
    clock, unit = (local, "s") if dated else ("emotibittimestamp", "ms")
    timed = options.timed_by(places[clock] + 1, unit)
    sheet = text_sheet(path, Layout(separator, top + 1, labels, [""] * len(labels)), head, options)
    return contents_of(sheet, timed, only=[at])


@lru_cache(maxsize=256)
def _tag(cell: str) -> str:
    return in_ascii(cell).strip(" .").upper()


def _count(cell: str) -> float:
    return float(cell) if cell.isdecimal() else to_number(_whole(cell))


def _whole(cell: str) -> str:
    """Without the thousands marks that a spreadsheet may have added."""
    return cell if cell.isdecimal() or not _GROUPED.fullmatch(cell) else re.sub("[.,]", "", cell)


def _note(time_ns: int, payload: list[str]) -> Event:
    return marker(time_ns, ", ".join(cell for cell in payload if not _LOCAL_TIME.fullmatch(cell)))


def _local_ns(cell: str) -> int | None:
    found = _LOCAL_TIME.fullmatch(cell)
    return moment_ns("{} {}:{}:{}.{}".format(*found.groups())) if found else None


def _raw(path: Path, head: list[str], options: ReadOptions) -> list[Content]:
    """A row for each sample, with its packet's time. The grid is fitted to those bunches."""
    separator, channels = _separator(head[:50]), Words()
    notes: list[tuple[float, list[str]]] = []
    booted_ns: list[int] = []
    spoilt = 0

    def packets() -> Iterator[tuple[float, str, list[str]]]:
        nonlocal spoilt
        recent: dict[str, None] = {}
        with suppress(EOFError), open_text(path, options.encoding) as file:
            for line in file:
                cells = trimmed(line, separator)
                if len(cells) <= _PAYLOAD or line in recent:
                    continue
                recent = {line: None} if len(recent) > _LINES else recent
                recent[line] = None
                time_ms, tag, payload = (
                    _count(cells[0]),
                    _tag(cells[3]),
                    cells[_PAYLOAD:],
                )
                if (
                    not 0 <= time_ms < 2**32
                    or len(tag) != 2
                    or (tag in _LABELS and _count(cells[2]) != len(payload))
                ):
                    spoilt += 1
                elif tag in _LABELS:
                    yield (
                        time_ms,
                        _LABELS[tag],
                        [*map(_whole, payload)] if tag[0] == "P" else payload,
                    )
                elif tag == _NOTE:
                    notes.append((time_ms, payload))
                elif tag in _LOCAL_TIMES and not booted_ns and (now_ns := _local_ns(payload[0])):
                    booted_ns.append(now_ns - round(time_ms * 1e6))

    def chunks() -> Iterator[Floats]:
        source = packets()
        while some := list(islice(source, _LINES)):
            times, labels, payloads = zip(*some, strict=True)
            counts = list(map(len, payloads))
            values = to_numbers([cell for cells in payloads for cell in cells], "")[0]
            yield np.column_stack(
                (np.repeat(times, counts), channels(labels).repeat(counts), values)
            )

    sheet = Sheet(["time", "channel", "value"], ["ms", "", ""], chunks, [0, 2], words={1: channels})
    contents = contents_of(sheet, options.timed_by(1, "ms"))
    for content in contents:
        zero_ns = content.clock_ns or 0
        content.events = [_note(round(ms * NS / 1000) - zero_ns, cells) for ms, cells in notes]
        content.notes += [f"Damaged packets ({spoilt}) are left out."] * bool(spoilt)
    if booted_ns:
        return [replace(c.moved(booted_ns[0] + (c.clock_ns or 0)), dated=True) for c in contents]
    return contents
