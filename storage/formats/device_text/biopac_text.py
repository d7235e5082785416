"""The text that Biopac's programs export: a header of names and units, then a row a sample."""

import re
from dataclasses import replace
from pathlib import Path

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, is_blank, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import UNITS_NS, moment_ns, unit_of_time
from storage.formats.tabular.text_sheet import head_lines, text_sheet

_PERIOD = re.compile(r"([\d.,]{1,30}+(?:e[-+]?\d+)?)\s*+(\S{1,12}?)\s*+/\s*sample", re.IGNORECASE)
_COUNT = re.compile(r"\W*(\d{1,4})\s*channel", re.IGNORECASE)
_CHANNEL = re.compile(r"CH\s*\d+", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    counts = ((n, int(m[1])) for n, line in enumerate(head) if (m := _COUNT.match(line)))
    count_at, count = next(counts, (0, 0))
    period = next(filter(None, map(_PERIOD.search, head)), None)
    if not count or not period:
        raise InputError("its header gives no channels or no interval. Export the file again.")
    period_ns = to_number(period[1]) * UNITS_NS[unit_of_time(period[2]) or "ms"]
    if not 1 < period_ns < 1e15:
        raise InputError(f"'{period[0]}' is no sampling interval. Export the file again.")
    rate_hz = float(f"{NS / period_ns:.12g}")
    if abs(rate_hz - round(rate_hz)) < 2e-5 * rate_hz:  # 3.33333 ms is 300 Hz
        rate_hz = round(rate_hz)
    later = [at for at in range(count_at + 1, len(head)) if not is_blank(head[at])]
    header_at = max(
        (at for at in later[: 2 * count + 5] if _is_header(head[at], count)), default=None
    )
    first = next(
        (at for at in later if at > (header_at or count_at + 2 * count) and _has_numbers(head[at])),
        None,
    )
    if first is None:
        return []
    described = _described(head[count_at + 1 : header_at or first], count)
    separator = next((s for s in "\t;," if s in head[header_at or first]), "\t")
    cells = trimmed(head[header_at or first], separator)
    places = [at for at, cell in enumerate(cells) if _CHANNEL.fullmatch(cell)]
    places = places or list(range(max(len(cells) - count, 0), max(len(cells), count)))
    if header_at and _is_counts(trimmed(head[first], separator), head[first + 1 :], places[0] > 0):
        first += 1
    layout = Layout(separator, first, [""] * (places[-1] + 1), [""] * (places[-1] + 1))
    for at, name, unit in zip(places, described[::2], described[1::2], strict=True):
        layout.labels[at], layout.units[at] = name, unit
    began = re.search(r"recording on:\s*([^\t;\n]*)", "".join(head[:count_at]), re.IGNORECASE)
    start_ns = moment_ns(began[1].strip(',"')) if began else None
    # Times in minutes are rounded far too coarsely; the stated interval is exact.
    counted = options.model_copy(update={"time_column": options.time_column or "none"})
    sheet = text_sheet(path, layout, head, options)
    aliases = {cells[at]: at + 1 for at in places if header_at}
    contents = contents_of(sheet, counted, rate_hz, start_ns, places)
    return [replace(content, aliases=aliases) for content in contents]


def _is_header(line: str, count: int) -> bool:
    cells = re.split(r"[\t;,]", line)
    return sum(bool(_CHANNEL.fullmatch(cell.strip(' \n"'))) for cell in cells) == count


def _has_numbers(line: str) -> bool:
    return bool(re.match(r'[\s;,"]*[-+.]?\d', line))


def _described(lines: list[str], count: int) -> list[str]:
    """A name and a unit for each channel. A unit's line may be empty."""
    cells = [line.strip(' \t\n,;"') for line in lines]
    filled = [cell for cell in cells if cell]
    cells = filled if len(filled) >= 2 * count else cells
    if len(cells) < 2 * count:
        raise InputError(
            f"it has {count} channels, but not a name and a unit for each. Export it again."
        )
    return cells[: 2 * count]


def _is_counts(cells: list[str], later: list[str], timed: bool) -> bool:
    """The row of sample counts, which not every version writes."""
    if timed:
        return not cells[0]
    counts = [to_number(re.sub("(?i)samples", "", cell)) for cell in cells]
    return all(n % 1 == 0 for n in counts) and max(counts) >= sum(not is_blank(s) for s in later)
