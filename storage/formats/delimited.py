"""CSV and other delimited text, as programs and people save it."""

import re
from pathlib import Path

from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import find_layout
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.text_sheet import head_lines, text_sheet

_RATE_IN_TITLE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|abtastrate)\b(?:[ _]*[(\[]?hz[)\]]?)?[\s:=,;\"]*"
    r"(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    layout = find_layout(head, options.decimal)
    stated = _RATE_IN_TITLE.search("\n".join(head[: layout.skip]))
    rate_hz = to_number(stated[1]) * (1000 if stated[2] else 1) if stated else None
    return contents_of(text_sheet(path, layout, head, options), options, options.rate_hz or rate_hz)
