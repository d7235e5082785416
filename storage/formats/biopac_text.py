"""The text that Biopac's programs export: a header of names and units, then a row a sample."""

import re
from pathlib import Path

from bus.errors import InputError
from bus.records import NS
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, cell_type, is_blank, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import UNITS_NS, moment_ns, unit_of_time
from storage.formats.tabular.text_sheet import head_lines, text_sheet

_PERIOD = re.compile(r"([\d.,]+(?:e[-+]?\d+)?)\s*(\S+?)\s*/\s*sample", re.IGNORECASE)
_COUNT = re.compile(r"\W*(\d+)\s*channels?\W*$", re.IGNORECASE)
_HEADER = re.compile(r"(?:^|[\t,;\"])\s*CH\s*\d+\s*(?:$|[\t,;\"])", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    count_at, count = next(
        (n, int(m[1])) for n, line in enumerate(head) if (m := _COUNT.match(line))
    )
    period = next(found for line in head if (found := _PERIOD.search(line)))
    period_ns = to_number(period[1]) * UNITS_NS[unit_of_time(period[2]) or "ms"]
    if not period_ns > 0:
        raise InputError(f"'{period[0]}' is no sampling interval. Export the file again.")
    described, first = _described(head, count_at + 1, count)
    separator = next((s for s in "\t;," if s in head[first]), "\t")
    header = trimmed(head[first], separator)
    has_header = bool(_HEADER.search(head[first]))
    first += has_header
    while first < len(head) and is_blank(head[first]):
        first += 1
    if first == len(head):
        return []
    timed = len(header) > count
    first += has_header and _is_counts(trimmed(head[first], separator), head[first + 1 :], timed)
    layout = Layout(
        separator,
        first,
        ["time"] * timed + [name or f"CH{at}" for at, name in enumerate(described[::2], 1)],
        [""] * timed + described[1::2],
    )
    # Times in minutes are rounded far too coarsely; the stated interval is exact.
    counted = options.model_copy(update={"time_column": "none"})
    began = re.search(r"recording on:\s*([^\t;\n]*)", "".join(head[:count_at]), re.IGNORECASE)
    start_ns = moment_ns(began[1].strip(',"')) if began else None
    rate_hz = float(f"{NS / period_ns:.12g}")
    if abs(rate_hz - round(rate_hz)) < 2e-5 * rate_hz:  # 3.90625 is written whole, 3.33333 is not
        rate_hz = round(rate_hz)
    sheet = text_sheet(path, layout, head, options)
    contents = contents_of(sheet, counted, rate_hz, start_ns, range(timed, timed + count))
    for content in contents if has_header else ():
        content.aliases = dict(zip(header[timed:], range(1 + timed, 1 + len(header)), strict=False))
    return contents


def _described(head: list[str], first: int, count: int) -> tuple[list[str], int]:
    """A name and a unit for each channel, and the line after them. A unit's line may be empty."""
    filled = [at for at in range(first, len(head)) if not is_blank(head[at])]
    lines = list(range(first, first + 2 * count))
    after = next((at for at in filled if at > lines[-1]), None)
    if after is not None and not _is_table(head[after]) and len(filled) > 2 * count:
        lines, after = filled[: 2 * count], filled[2 * count]
    if after is None or not _is_table(head[after]):
        raise InputError(
            f"it names {count} channels, but has no name and unit for each and samples below "
            "them. Export it again."
        )
    return [head[at].strip(' \t\n,;"') for at in lines], after


def _is_table(line: str) -> bool:
    return bool(_HEADER.search(line)) or cell_type(re.split(r"[\t;,]", line.strip())[0]) == "number"


def _is_counts(cells: list[str], later: list[str], timed: bool) -> bool:
    """The row of sample counts, which not every version writes."""
    if not all(re.fullmatch(r"(\d+( samples)?)?", cell, re.IGNORECASE) for cell in cells):
        return False
    if timed or "samples" in "".join(cells).lower():
        return not cells[0] or not timed or to_number(cells[0]) > 0
    return max(map(to_number, filter(None, cells))) >= sum(not is_blank(line) for line in later)
