"""CSV and other delimited text, as programs and people save it."""

import re
from dataclasses import replace
from pathlib import Path

from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.plain.titles import stated_rate, stated_start, with_stated_labels
from storage.formats.tabular.layout import SPACES, find_layout, is_blank, trimmed
from storage.formats.tabular.numbers import to_numbers
from storage.formats.tabular.series import NoRateError, contents_of
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.text_sheet import head_lines, text_sheet

_LONGEST_ROW = 16  # a lone row with more cells than this is a signal on its side


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    sheet, titles = _single_row(head, path.stem), []
    if sheet is None:
        layout = find_layout(head, options.decimal)
        titles = head[: layout.skip]
        sheet = text_sheet(path, with_stated_labels(layout, titles), head, options)
    began = stated_start(titles) if len(sheet.labels) == 1 else None
    try:
        contents = contents_of(
            sheet, options, stated_rate(titles), began.base_ns if began else None
        )
    except NoRateError as error:
        if named := re.search(r"(\d+(?:\.\d+)?)[ _-]?hz", path.name, re.IGNORECASE):
            raise InputError(f"{error} Its name suggests --rate {named[1]}.") from None
        raise
    return [replace(content, zoned=began.zoned) for content in contents] if began else contents


def _single_row(head: list[str], name: str) -> Sheet | None:
    """MATLAB writes a row vector as one line."""
    lines = [line for line in head if not is_blank(line)]
    if len(lines) != 1:
        return None
    separator = next((s for s in "\t;," if s in lines[0]), SPACES)
    if len(cells := trimmed(lines[0].strip("[] \n"), separator)) <= _LONGEST_ROW:
        return None
    return Sheet([""], [""], lambda: iter([to_numbers(cells, "")[0][:, None]]), [0], name=name)
