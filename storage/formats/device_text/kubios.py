"""The report that Kubios HRV exports as text, which ends with the intervals that it analysed."""

import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.labels import words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import SPACES, split
from storage.formats.tabular.numbers import to_numbers
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.sheet import sheet_of_arrays
from storage.text import open_text


def read(path: Path, options: ReadOptions) -> list[Content]:
    with open_text(path, options.encoding) as file:
        lines = list(dropwhile(lambda line: "rr interval data" not in words_of(line), file))
    top = next((n for n, s in enumerate(lines) if re.search(r"\btime rr int", words_of(s))), None)
    if top is None:
        raise InputError("it is a Kubios report with no RR interval data. Export the intervals.")
    separator = next((s for s in ";\t," if s in lines[top]), SPACES)
    header = [words_of(cell) for cell in split(lines[top], separator)]
    rows = [split(line, separator) for line in lines[top + 1 :]]

    def column(at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in rows]

    # Each analysed stretch has a pair of columns, with its spectra to the right. They may overlap.
    places = [1] if separator == SPACES else [at for at, s in enumerate(header) if "rr int" in s]
    pairs = [
        np.column_stack([to_numbers(column(place), "")[0] for place in (at - 1, at)])
        for at in places
    ]
    beats = np.concatenate(pairs)
    beats = beats[np.isfinite(beats).all(axis=1)]
    beats = beats[np.unique(beats[:, 0], return_index=True)[1]]
    sheet = sheet_of_arrays(list(beats.T), ["Time", "RR interval"], ["s", "s"])
    return contents_of(sheet, options.timed_by(1, "s"), only=[1])
