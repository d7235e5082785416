"""The rows of delimited text as a Sheet."""

import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from storage.formats.labels import role_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import (
    MAX_COLUMNS,
    SPACES,
    Layout,
    column_types,
    is_blank,
    is_comment,
    split,
    trimmed,
)
from storage.formats.tabular.numbers import decimal_mark, to_numbers
from storage.formats.tabular.packed_cells import PackedCells
from storage.formats.tabular.sheet import Sheet, Words, is_read_as_words
from storage.formats.tabular.stamps import Stamps, date_in, date_order
from storage.text import open_text

HEAD_LINES = 1000  # looked at to find the layout; titles may take most of them
_CHUNK_CELLS = 1 << 16
_DROPOUT_ROWS = 4  # this many empty rows together are missing samples; fewer are spacing
_TOTALS = re.compile(
    r"(total|sum\w*|mean|average|median|min|max|count|end\b.*|`+):?", re.IGNORECASE
)
_NOT_A_NUMBER_FIRST = re.compile(r"\n[^-0-9]")
_WORD_FIRST = re.compile(r"[ \"\ufeff]*([^\W\d]|`)")
_SAMPLE = re.compile(r'[\s,;"]*(?:[-+.]?\d|nan\b|-?inf\b)', re.IGNORECASE)
_CUT_OFF = "The file is cut off. All before the cut is read."


def head_lines(path: Path, options: ReadOptions) -> list[str]:
    """The first lines, and more of them while they have no numbers."""
    lines: list[str] = []
    with open_text(path, options.encoding) as file:
        try:
            lines.extend(islice(file, HEAD_LINES))
            while len(lines) < 100 * HEAD_LINES and not any(map(str.isdigit, "".join(lines[-50:]))):
                count = len(lines)
                lines.extend(islice(file, HEAD_LINES))
                if len(lines) == count:
                    break
        except EOFError:
            pass
    return [line.lstrip("\ufeff") for line in lines]


def is_sample(line: str) -> bool:
    """Whether it begins with a number, for formats that put headers among the samples."""
    return bool(_SAMPLE.match(line))


def text_sheet(
    path: Path,
    layout: Layout,
    head: Sequence[str],
    options: ReadOptions,
    keep: Callable[[str], bool] | None = None,
) -> Sheet:
    """`keep` tells lines of samples from others that a format puts among them."""
    if len(layout.labels) > MAX_COLUMNS:
        raise InputError(f"its header names over {MAX_COLUMNS} columns. Give fewer.")
    return _TextTable(path, layout, head, options, keep).sheet


class _TextTable:
    def __init__(
        self,
        path: Path,
        layout: Layout,
        head: Sequence[str],
        options: ReadOptions,
        keep: Callable[[str], bool] | None,
    ) -> None:
        self._path, self._layout, self._encoding, self._keep = path, layout, options.encoding, keep
        self._odd: dict[int, tuple[int, str]] = {}  # by column: cells that are no number, and one
        self._blank_rows = {"skipped": 0, "taken as missing samples": 0}
        self.sheet = sheet = Sheet(layout.labels, layout.units, self._chunks, name=path.stem)
        lines = [line for line in filter(keep, head[layout.skip :]) if not is_comment(line)]
        self._packed = PackedCells.of(layout, lines)
        lines = self._packed.unpacked(lines)[:HEAD_LINES] if self._packed else lines
        rows = [trimmed(line, layout.separator) for line in lines[:: len(lines) // 200 + 1]]
        if not all(column_types(rows, len(layout.labels))):  # such as a time for each packet
            rows = [trimmed(line, layout.separator) for line in lines]
        self._stamps: dict[int, Stamps] = {}
        for at, kind in enumerate(column_types(rows, len(layout.labels))):
            label = layout.labels[at]
            if is_read_as_words(label, kind == "number"):
                sheet.words[at] = Words()
            elif kind == "stamp":
                first = next(filter(None, (date_in(row[at]) for row in rows if at < len(row))), "")
                order = options.date_order or date_order(first, lambda at=at: self._dates(at))  # type: ignore[misc]
                sheet.clocks[at] = self._stamps[at] = Stamps(order)
            elif kind != "text":
                sheet.numbers.append(at)
            elif role_of(label) not in ("", "other"):
                sheet.notes.append(f"'{label}' holds text, not numbers, and is left out.")
        self._marks = self._decimal_marks(rows, options.decimal)

    def _decimal_marks(self, rows: Sequence[list[str]], said: str | None) -> dict[int, str]:
        if said:
            return dict.fromkeys(self.sheet.numbers, "." if said == "point" else ",")
        cells = {at: [row[at] for row in rows if at < len(row)] for at in self.sheet.numbers}
        marks = {at: decimal_mark(column) for at, column in cells.items()}
        shown = {mark for mark in marks.values() if mark in (".", ",")}
        usual = shown.pop() if len(shown) == 1 else ""
        for at in (at for at, mark in marks.items() if mark == "?" and not usual):
            example = next(cell for cell in cells[at] if "," in cell or "." in cell)
            if self._layout.separator != ";" or "," not in example:
                raise InputError(
                    f"{example} in column {at + 1} could have decimals or thousands. Say which "
                    "mark is the decimal one: --decimal point or --decimal comma."
                )
            usual = ","
        return {at: mark if mark in (".", ",") else usual for at, mark in marks.items()}

    def _dates(self, at: int) -> Iterator[str]:
        for lines in self._batches():
            for line in (*lines[::500], lines[-1]):
                yield from map(date_in, split(line, self._layout.separator)[at : at + 1])

    def _batches(self) -> Iterator[list[str]]:
        size = 256 if self._packed else max(_CHUNK_CELLS // len(self._layout.labels), 256)
        with open_text(self._path, self._encoding) as file:
            source, ended = islice(file, self._layout.skip, None), False
            before: list[str] = []
            while not ended:
                lines: list[str] = []
                try:
                    lines.extend(islice(source, size))
                    ended = len(lines) < size
                except (EOFError, zlib.error):
                    ended = True
                    self._note(_CUT_OFF)
                if lines and self._is_cut_off(lines[-1], before + lines[-201:-1]):
                    lines.pop()
                    self._note(_CUT_OFF)
                before = lines[-20:]
                if lines := list(filter(self._keep, lines)):
                    yield lines

    def _note(self, note: str) -> None:
        if note not in self.sheet.notes:
            self.sheet.notes.append(note)

    def _is_cut_off(self, line: str, before: Sequence[str]) -> bool:
        """A last line with no line end, and shorter in some way than all before it."""
        if line.endswith("\n") or is_blank(line) or len(before) < 3:
            return False
        cells = trimmed(line, self._layout.separator)
        rows = [trimmed(text, self._layout.separator) for text in before if not is_blank(text)]
        sizes = [(len(row), len(row[-1])) if row else (0, 0) for row in (cells, *rows)]
        return all(sizes[0] < size for size in sizes[1:])

    def _sample_lines(self) -> Iterator[list[str]]:
        """Without comments, repeated headers and empty rows that are only spacing."""
        blanks = 0
        for lines in self._batches():
            if not blanks and not _NOT_A_NUMBER_FIRST.search("".join(["\n", *lines])):
                yield lines
                continue
            kept = []
            for line in lines:
                if not line[0].isdigit() and line[0] != "-":
                    if is_blank(line):
                        blanks += 1
                        continue
                    if is_comment(line) or (_WORD_FIRST.match(line) and self._is_heading(line)):
                        continue
                if blanks:
                    missing = blanks >= _DROPOUT_ROWS
                    self._blank_rows["taken as missing samples" if missing else "skipped"] += blanks
                    kept += ["\n"] * (blanks if missing else 0)
                    blanks = 0
                kept.append(line)
            if kept:
                yield kept

    def _is_heading(self, line: str) -> bool:
        """The header once more, as in files that were joined, or a spreadsheet's totals."""
        first = "".join(trimmed(line, self._layout.separator)[:1])
        is_total = 0 not in self.sheet.words and bool(_TOTALS.fullmatch(first))
        return is_total or first == self._layout.labels[0] != ""

    def _chunks(self) -> Iterator[Floats]:
        sheet = self.sheet
        for written in self._sample_lines():
            lines = self._packed.unpacked(written) if self._packed else written
            rows = np.full((len(lines), len(sheet.labels)), np.nan)
            quick = self._quickly(lines, rows)
            if not quick or sheet.clocks or sheet.words:
                cells = (split(line, self._layout.separator) for line in lines)
                for at, column in enumerate(zip_longest(*cells, fillvalue="")):
                    if at in self._stamps or at in sheet.words:
                        rows[:, at] = (self._stamps.get(at) or sheet.words[at])(column)
                    elif at in self._marks and not quick:
                        rows[:, at], odd = to_numbers(column, self._marks[at])
                        if odd:
                            count, example = self._odd.get(at, (0, column[odd[0]].strip()[:30]))
                            self._odd[at] = count + len(odd), example
            yield rows
        for at, (count, example) in self._odd.items():
            sheet.notes.append(
                f"Column {at + 1} has cells that are not numbers ({count}, such as '{example}'). "
                "They are taken as missing."
            )
        for fate, count in self._blank_rows.items():
            if count:
                sheet.untimed_notes.append(f"Empty rows among the samples ({count}) are {fate}.")

    def _quickly(self, lines: list[str], rows: Floats) -> bool:
        """Fill in the numbers with numpy's parser, if every one of them is plain."""
        separator, places = self._layout.separator, self.sheet.numbers
        if not places or lines[0] == "\n":
            return False
        text = "".join(lines)
        if '"' in text or "\n\n" in text:
            return False
        if "," in self._marks.values():
            if separator == "," or "." in text:
                return False
            lines = text.replace(",", ".").split("\n")[: len(lines)]
        try:
            delimiter = None if separator == SPACES else separator
            values = np.loadtxt(lines, delimiter=delimiter, usecols=places, comments=None, ndmin=2)
            rows[:, places] = np.where(np.isinf(values), np.nan, values)
        except ValueError:
            return False
        return True
