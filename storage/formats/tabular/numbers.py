"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from bus.messages.records import Floats

Mark = Literal[".", ",", "?", ""]  # "?" for one that could be either; empty if none was seen

_MISSING = re.compile(r"|[-–—.?]+|[-+]?(nan|inf\w*)|n\.?/?a\.?|nat|null|none|nil|<na>|#\S*|missing")
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "’": None, "'": None, '"': None, "=": None, "%": None, "\0": None}
)
_SPACED_GROUPS = re.compile(r"(?<=\d)\s(?=\d{3}\b)")
_UNIT_AFTER = re.compile(r"(?<=\d) ?([mμun]?[sV]|sec|min|m?g|bpm|°[CF]|mmHg)$", re.IGNORECASE)
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # as accounting formats write it
_NUMBER = re.compile(
    r"[-+]?((\d+|\d{1,3}(,\d{2,3})*,\d{3})(\.\d*)?|(\d+|\d{1,3}(\.\d{3})+)(,\d+)?|[.,]\d+)"
    r"(e[-+]?\d+)?",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_YET = math.inf


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = _SPACED_GROUPS.sub("", _UNIT_AFTER.sub("", text.translate(_TIDY).strip()))
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip().strip("'\"").lower()))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def decimal_mark(cells: Iterable[str]) -> Mark:
    """What one column's numbers show. 1.234 counts as a decimal unless it stands beside 998."""
    either, hundreds = "", False
    for cell in filter(_NUMBER.fullmatch, map(_tidy, cells)):
        marks = re.findall("[.,]", cell)
        if _EITHER.fullmatch(cell):
            either = marks[0]
        elif len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        elif marks:
            return "." if marks[-1] == "." else ","
        else:
            hundreds = hundreds or len(cell.lstrip("+-")) == 3
    return "?" if either == "," or (either and hundreds) else ""


def to_number(cell: str, mark: str = "") -> float:
    """NaN for a cell that is no number."""
    text = _tidy(cell)
    if not _NUMBER.fullmatch(text):
        return math.nan
    shown = decimal_mark([text])
    if shown == "," or (shown != "." and (mark == "," or (mark != "." and "," in text))):
        return float(text.replace(".", "").replace(",", "."))
    return float(text.replace(",", ""))


def to_numbers(cells: Sequence[str], mark: str) -> tuple[Floats, list[int]]:
    """A column's values, and the places of cells that are neither numbers nor plainly missing."""
    swap = mark == ","
    values = np.array([_quick(cell, swap) if cell else math.nan for cell in cells])
    odd = []
    for at in np.flatnonzero(np.isinf(values)).tolist():
        values[at] = to_number(cells[at], mark)
        if not math.isfinite(values[at]) and not is_missing(cells[at]):
            odd.append(at)
    values[np.isinf(values)] = np.nan
    return values, odd


def _quick(cell: str, swap: bool) -> float:
    try:
        if swap:
            return _NOT_YET if "." in cell else float(cell.replace(",", "."))
        return float(cell)
    except ValueError:
        return _NOT_YET
