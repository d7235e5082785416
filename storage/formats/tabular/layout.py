"""Finding the table in delimited text: its separator, its header and where its samples start."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice, pairwise

from bus.plumbing.errors import InputError
from storage.formats.labels import may_name_intervals, role_of
from storage.formats.tabular.numbers import decimal_mark, is_missing, is_number, to_number
from storage.formats.tabular.stamps import is_stamp, is_time_label

SPACES = " "  # as a separator: any run of them
NO_SEPARATOR = "\x1f"
_JUDGED_ROWS = 60  # the last of the lines at hand, taken to show what samples look like
MAX_COLUMNS = 1024
_HEADER_REACH = 10  # rows above the samples in which the header is looked for
_UNIT = re.compile(
    r"[\[(]?([mµμun]?(v|s|g|sec|a)|volts?|seconds?|min|%|bpm|[br]+pm|hz|mmhg|°?[cf]|deg ?[cf/s]*|"
    r"m/\(?s\S*|a\.?u\.?|n\.?u\.?|pm|k?ohms?|adc|counts?|raw|cal|lsb|no.units?|[hm:s.]{5,}|"
    r"s/\d+|1/\d+ ?s|ticks|[dmy/]{8,}.*|sample interval|[-=_]*)[\])]?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+\s*$)|//)")


@dataclass
class Layout:
    separator: str
    skip: int  # lines before the first sample
    labels: list[str]  # empty strings where there is no header
    units: list[str]
    titles: list[str] = field(default_factory=list)


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        spaced = line.strip() if separator == SPACES else line.rstrip("\n")
        try:
            return next(csv.reader([spaced], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []
    return line.split() if separator == SPACES else line.rstrip("\n").split(separator)


def trimmed(line: str, separator: str) -> list[str]:
    """A line's cells with no space around them and no empty ones at the end."""
    cells = [cell.strip().strip("\ufeff\u200b") for cell in split(line, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_blank(line: str) -> bool:
    return not line.strip(' \t\n,;|"\xa0\x1a\0') and line.strip() != '""'


@lru_cache(maxsize=4096)
def cell_type(cell: str) -> str:
    if is_missing(cell):
        return ""
    return "number" if is_number(cell) else "stamp" if is_stamp(cell) else "text"


def column_types(rows: Sequence[Sequence[str]], width: int) -> list[str]:
    """What most of each column's cells are; empty for a column with nothing in it."""
    counts = [Counter(cell_type(row[at]) for row in rows if at < len(row)) for at in range(width)]
    return [max(filter(None, count), key=count.__getitem__, default="") for count in counts]


def find_layout(lines: Sequence[str], decimal: str | None) -> Layout:
    """From a file's first lines. `decimal` is the user's word on the decimal mark."""
    filled = [at for at, line in enumerate(lines) if not is_blank(line)]
    valued = [
        lines[at] for at in filled if not is_comment(lines[at]) and re.search(r"\d", lines[at])
    ]
    judged = valued[-min(_JUDGED_ROWS, len(valued) // 2 + 1) :]
    if any(max(map(line.count, "\t;|,")) > MAX_COLUMNS for line in judged):
        raise InputError(
            f"it has over {MAX_COLUMNS} columns. Give a table with a row for each sample."
        )
    separator = _separator(judged)
    if separator in ";|" and _heads_commas(lines[filled[0]], judged, separator):
        separator = ","
    layout = _layout(lines, filled, judged, separator)
    if separator == "," and len(layout.labels) == 2 and _is_one_column(layout, valued, decimal):
        layout = _layout(lines, filled, judged, NO_SEPARATOR)
    return layout


def _separator(lines: Sequence[str]) -> str:
    def score(separator: str) -> float:
        types = Counter(cell_type(cell) for line in lines for cell in trimmed(line, separator))
        return (types["number"] + types["stamp"]) / (types.total() - types[""] or 1)

    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" \n") for line in lines]
    present = [s for s in "\t;|, " if 2 * sum(s in line for line in unquoted) > len(lines)]
    if present and present[0] in "\t;|" and score(present[0]):
        return present[0]
    if "," in present and score(",") and score(SPACES) < 1:
        return ","
    # A date and its time are one cell, though a space parts them.
    return max([*(s for s in present if s != SPACES), NO_SEPARATOR, SPACES], key=score)


def _heads_commas(first: str, lines: Sequence[str], rival: str) -> bool:
    """Whether a header shows that `rival` only parts the beat intervals within one cell."""
    labels = trimmed(first, ",")
    named = any(map(may_name_intervals, labels[1:]))
    return named and rival not in first and all(s.count(",") == len(labels) - 1 for s in lines)


def _is_one_column(layout: Layout, lines: Sequence[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    cells = [line.strip() for line in lines[len(lines) // 10 :]]
    pairs = sum(bool(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", cell)) for cell in cells)
    if pairs < len(cells) - 1 or decimal == "point":
        return False
    padded = any(re.match(r"-?0\d", cell) for cell in cells)
    fractions = not padded and any(re.search(r"^-0,|,0\d", cell) for cell in cells)
    if layout.labels[1]:  # a header, or else the last of some titles such as `Unit,µV`
        named = role_of(layout.labels[1]) or is_time_label(layout.labels[0])
        return not named and (fractions or bool(decimal))
    if decimal or fractions or all(re.fullmatch(r"0,\d{3}", cell) for cell in cells[:-1]):
        return True
    firsts = [to_number(cell.partition(",")[0]) for cell in cells]
    if all(a < b for a, b in pairwise(firsts[:-1])):
        return False  # a time and a value
    if layout.titles and not layout.labels[0] and role_of(layout.titles[-1]):
        return True
    if layout.labels[0] or (decimal_mark(cells) == "," and any("," not in c for c in cells[:-1])):
        return True
    raise InputError(
        f"a line such as {cells[0]} could be one number or two. Say which: --decimal comma for "
        "one, --decimal point for two."
    )


def _layout(
    lines: Sequence[str], filled: Sequence[int], judged: Sequence[str], separator: str
) -> Layout:
    samples = [trimmed(line, separator) for line in judged]
    widths = sorted(map(len, samples))
    width = widths[len(widths) * 9 // 10] if widths else 0
    types = column_types(samples, width) if width <= MAX_COLUMNS else []
    valued = [at for at, kind in enumerate(types) if kind in ("number", "stamp")]
    if not valued:
        raise InputError(
            "no rows of numbers were found in it. Give a table with a row for each sample."
        )

    def tally(number: int) -> tuple[int, int]:
        """How many of a row's cells are what their column holds, and how many are not."""
        line = lines[filled[number]]
        cells = trimmed(line, separator)
        found = [(cell_type(cells[at]), types[at]) for at in valued if at < len(cells)]
        fitting = 0 if is_comment(line) else sum(kind == usual for kind, usual in found)
        return fitting, sum(bool(kind) for kind, _ in found) - fitting

    def is_sample(number: int) -> bool:
        fitting, others = tally(number)
        return fitting > 0 and not others

    def is_spoilt_sample(number: int) -> bool:
        fitting, others = tally(number)
        first = trimmed(lines[filled[number]], separator)[:1] or [""]
        return fitting > others or (fitting > 0 and cell_type(first[0]) in ("number", "stamp"))

    numbers = range(len(filled))
    runs = (n for n in numbers if all(map(is_sample, numbers[n : n + 5])))
    start = next(chain(runs, filter(is_sample, numbers)), len(filled) - 1)
    # The rows above the samples that have words, nearest first.
    worded = (n for n in reversed(range(start)) if tally(n)[1] and not is_spoilt_sample(n))
    above = {
        n: _header_cells(lines[filled[n]], separator, width) for n in islice(worded, _HEADER_REACH)
    }
    headers = [n for n, cells in above.items() if _is_header(cells, valued, samples)]
    if headers[1:] and not any(map(role_of, nearest := above[headers[0]])):
        spoilt = width == 1 and role_of(above[headers[1]][0]) and re.search(r" \d\d", nearest[0])
        if spoilt or is_sample(headers[0] - 1):
            headers.pop(0)  # a word among the first samples
    units: list[str] = []
    while headers[1:] and _are_units(above[headers[0]]) and headers[1] == headers[0] - 1:
        if len(above[headers[1]]) < len(above[headers[0]]) or (
            width == 1 and is_time_label(above[headers[0]][0])
        ):
            break
        units = units or [cell.strip("[]()") for cell in above[headers[0]]]
        headers.pop(0)
    top = headers[0] if headers else next(iter(above), -1)
    labels = _aligned(above[top], samples, width, separator) if headers else []
    skip = filled[next(filter(is_spoilt_sample, range(top + 1, start)), start)]
    titles = [lines[at].strip() for at in filled[: top + (not headers)]]
    width = min(max(width, len(labels)), MAX_COLUMNS)
    labels, units = ((cells + [""] * width)[:width] for cells in (labels, units))
    return Layout(separator, skip, labels, units, titles)


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(#+|%|//) *(?![,;\t])", "", line)
    if separator == SPACES and '"' not in line:
        cells = re.split(r"\s{2,}|\t", line.strip())
        if len(cells) != width:
            cells = re.split(r"\s+(?![\s(\[])", line.strip())
    else:
        cells = trimmed(line, separator)
    return [" ".join(cell.strip("'").split()) for cell in cells]


def _is_header(cells: Sequence[str], valued: Sequence[int], samples: Sequence[list[str]]) -> bool:
    """It names most of the columns that have values. A first column of row numbers needs none."""
    if not cells or (cells[0].endswith("=") and "title" not in cells[0].lower()):
        return False  # LabChart puts its names among rows such as Range=
    named = sum(at < len(cells) and cell_type(cells[at]) == "text" for at in valued)
    unnamed = len(valued) - named - (0 in valued and (not cells[0] or _counts_rows(samples)))
    if any(cell_type(cell) in ("number", "stamp") for cell in cells):
        return unnamed < named and is_time_label(cells[0]) and len(cells) > 2
    if len(cells) == 1 and len(valued) > 1:
        return False
    return named > 0 and unnamed <= 2 * named


def _counts_rows(samples: Sequence[list[str]]) -> bool:
    numbers = [int(row[0]) for row in samples[:10] if len(row) > 1 and row[0].isdecimal()]
    return len(numbers) > 1 and numbers[-1] - numbers[0] == len(numbers) - 1


def _are_units(cells: Sequence[str]) -> bool:
    others = [cell for cell in cells if not _UNIT.fullmatch(cell)]
    return 2 * len(others) < len(cells) and not {"ppg", "ecg", "resp"} & set(map(role_of, others))


def _aligned(
    labels: list[str], samples: Sequence[list[str]], width: int, separator: str
) -> list[str]:
    """The header over the columns that it names."""
    if len(labels) == width - 1 and labels[0] and _counts_rows(samples):
        second = [to_number(row[1]) for row in samples if len(row) > 1]
        if not is_time_label(labels[0]) or second == sorted(second):
            return ["", *labels]  # R leaves its row names unnamed
    two_stamps = column_types(samples, 2) == ["stamp", "stamp"]
    if len(labels) == width - 1 and separator == SPACES and two_stamps:
        return ["date", *labels]
    if len(labels) < width and separator == "," and len(labels) > 1:
        whole = all(re.fullmatch(r"-?\d*", cell) for row in samples for cell in row[1:])
        if whole:
            raise InputError(
                f"its header names {len(labels)} columns, but its rows have {width}. If commas "
                "are also its decimal marks, save it with semicolons; else name every column."
            )
    return labels
