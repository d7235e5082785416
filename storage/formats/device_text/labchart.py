"""LabChart's text export: blocks of samples, each under lines such as `Interval=`."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from bus.messages.records import NS, Floats, Times
from bus.plumbing.errors import InputError
from storage.formats.content import Content, marker, plain_rate
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import SPACES, Layout, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import UNITS_NS, spreadsheet_ns, unit_of_time
from storage.formats.tabular.text_sheet import head_lines, is_sample, text_sheet
from storage.text import open_text

_FIELD = re.compile(r'[\ufeff\s"]*([a-z][a-z _]*)=[ "]*([\t;,]?)(.*)', re.IGNORECASE)
_COMMENT = re.compile(r"#(?:\*|\d+) ")  # for all channels, or for one
_PAUSE_S = 1.0  # put between blocks that do not say when they began
_MAX_COMMENTS = 10_000


@dataclass
class _Block:
    first_row: int
    fields: dict[str, list[str]] = field(default_factory=dict)

    def word(self, name: str) -> str:
        return "".join(self.fields.get(name, [])[:1])

    @property
    def start_ns(self) -> int | None:
        return spreadsheet_ns(to_number(self.word("exceldatetime")))


def read(path: Path, options: ReadOptions) -> list[Content]:
    blocks, comments, skip, sample = _scan(path, options)
    if not blocks or not sample:
        return []
    first = blocks[0]
    for name in ("interval", "channeltitle"):
        if any(block.fields.get(name) != first.fields.get(name) for block in blocks):
            raise InputError("its blocks differ in rate or channels. Export each block by itself.")
    rate_hz, titles = _rate(first.word("interval")), first.fields.get("channeltitle", [])
    titles = titles or [""] * len(first.fields.get("range", []))
    separator = next((s for s in "\t;," if s in sample), SPACES)
    if separator == "," and len(titles) == 1 and "," in first.word("interval"):
        separator = SPACES  # one number, with a decimal comma
    width = len(trimmed(_COMMENT.split(sample)[0].rstrip('"'), separator))
    if not 0 <= (lead := width - len(titles)) <= 2:  # the time and the date may come first
        raise InputError(
            f"it names {len(titles)} channels, but its rows have {width} values. Export it again."
        )
    # The columns' numbers stay the file's, so the time that is worked out here comes last.
    layout = Layout(separator, skip, [""] * lead + titles, [""] * lead + _units(first, len(titles)))
    undated = options.model_copy(update={"date_order": "dmy"})  # its column of dates is not used
    sheet = text_sheet(path, layout, head_lines(path, options), undated, is_sample)
    firsts, leads_s = np.array([block.first_row for block in blocks]), _leads_s(blocks, rate_hz)

    def seconds(rows: Times) -> Floats:
        at = firsts.searchsorted(rows, side="right") - 1
        return np.asarray(leads_s[at] + (rows - firsts[at]) / rate_hz)

    def timed() -> Iterator[Floats]:
        done = 0
        for rows in sheet.chunks():
            yield np.column_stack((rows, seconds(np.arange(done, (done := done + len(rows))))))

    contents = contents_of(
        sheet.with_column("time", "s", timed),
        options.timed_by(width + 1, "s"),
        rate_hz,
        first.start_ns,
        range(lead, width),
    )
    for content in contents:
        content.events += [
            marker((first.start_ns or 0) + round(seconds(np.array([row]))[0] * NS), text)
            for row, text in comments
        ]
    return contents


def _scan(path: Path, options: ReadOptions) -> tuple[list[_Block], list[tuple[int, str]], int, str]:
    """The blocks, each comment with its row, and the number and text of the first row's line."""
    blocks, comments = list[_Block](), list[tuple[int, str]]()
    rows, skip, sample = 0, 0, ""
    with suppress(EOFError), open_text(path, options.encoding) as file:
        for number, line in enumerate(file):
            if blocks and is_sample(line):
                if not rows:
                    skip, sample = number, line
                if "#" in line and len(comments) < _MAX_COMMENTS:
                    comments += [(rows, s.strip(' \t\n",;')) for s in _COMMENT.split(line)[1:]]
                rows += 1
            elif found := _FIELD.match(line):
                if not blocks or blocks[-1].first_row < rows:
                    blocks.append(_Block(rows))
                blocks[-1].fields[re.sub("[ _]", "", found[1].lower())] = trimmed(
                    found[3], found[2] or "\t"
                )
    return blocks, comments, skip, sample


def _rate(interval: str) -> float:
    number, unit = re.findall(r"^([\d.,]*(?:e[-+]?\d+)?)(.*)", interval, re.IGNORECASE)[0]
    step_s = to_number(number) * UNITS_NS[unit_of_time(unit) or "s"] / NS
    if not 1e-7 < step_s < 1e4:
        raise InputError(f"'Interval= {interval}' is no sampling interval. Export it again.")
    return plain_rate(step_s)


def _units(block: _Block, count: int) -> list[str]:
    """`UnitName` where units were converted, and else the unit of the `Range`."""
    ranges = [re.sub(r"^[-+\d.,\s]*", "", cell) for cell in block.fields.get("range", [])]
    names = [name.strip("*") for name in block.fields.get("unitname", [])]
    return ["".join(names[at : at + 1]) or "".join(ranges[at : at + 1]) for at in range(count)]


def _leads_s(blocks: list[_Block], rate_hz: float) -> Floats:
    """How long after the first each block begins. Never before the last has ended."""
    leads_s, origin_ns = [0.0], blocks[0].start_ns
    for before, block in pairwise(blocks):
        ended_s = leads_s[-1] + (block.first_row - before.first_row) / rate_hz
        stated_s = (block.start_ns - origin_ns) / NS if block.start_ns and origin_ns else 0
        leads_s.append(stated_s if stated_s >= ended_s else ended_s + _PAUSE_S)
    return np.array(leads_s)
