"""Polar's .hrm files: beat intervals, or a heart rate every few seconds."""

import re
from itertools import islice
from pathlib import Path

from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import SPACES, Layout, is_blank
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import moment_ns
from storage.formats.tabular.text_sheet import text_sheet
from storage.text import open_text

_EACH_BEAT = 238  # in place of the seconds between samples
_LAPS_ONLY = 204
_HEADER_LINES = 20_000


def read(path: Path, options: ReadOptions) -> list[Content]:
    with open_text(path, options.encoding) as file:
        head = list(islice(file, _HEADER_LINES))
    first = next((n + 1 for n, line in enumerate(head) if re.match(r"\W*HRData", line, re.I)), 0)
    settings = (re.match(r'\W*(\w+) *=[ "]*([\d:.]+)', line) for line in reversed(head[:first]))
    fields = {found[1].lower(): found[2] for found in settings if found}
    interval_s = to_number(fields.get("interval", ""))
    if not first or not interval_s > 0 or interval_s == _LAPS_ONLY:
        raise InputError("it has no [HRData] with an Interval. Export the whole exercise again.")
    each_beat = interval_s == _EACH_BEAT
    sample = next((line for line in head[first:] if not is_blank(line)), "")
    separator = next((s for s in "\t;," if s in sample), SPACES)
    layout = Layout(separator, first, *((["RR"], ["ms"]) if each_beat else (["HR"], ["bpm"])))
    day = re.sub(r"(\d{4})(\d\d)(\d\d)", r"\1-\2-\3", fields.get("date", ""))
    start_ns = moment_ns(f"{day} {fields.get('starttime', '')}")
    sheet = text_sheet(path, layout, head[: first + 1000], options)
    counted = options.model_copy(update={"time_column": "none"})
    return contents_of(sheet, counted, None if each_beat else 1 / interval_s, start_ns, [0])
