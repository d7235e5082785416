"""A small table of text, as a spreadsheet saves it: delimited in any way, or a workbook."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from datetime import date, time
from pathlib import Path
from typing import NamedTuple

from bus.plumbing.errors import InputError
from bus.plumbing.names import printable, tidy
from storage.spreadsheet_text import original_text
from storage.text import is_in_code_page, read_text

_MAX_BYTES = 8 << 20
_SEPARATORS = "\t,;|"  # the first is taken for a single column, whose names may hold commas
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_AS_TEXT = re.compile(r'="(.*)"')  # how a spreadsheet is made to keep the zeros of 007
# A sign that no name has, four accented letters in a row, or a word of nothing else.
_NO_WESTERN_NAME = re.compile(
    r"[^ -~À-ÖØ-öø-ÿŠšŽžŒœŸªº‘’´“”„«»–—·]|[ªºÀ-ÿ]{4}|(?<!\w)[À-ÿ]{2,}(?!\w)"
)


class Line(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]


def read_lines(path: Path, is_header: Callable[[list[str]], bool]) -> list[Line]:
    """The header and the rows below it that hold anything. Empty if there is no header."""
    if not path.is_file():
        raise InputError(f"There is no list of people at {path}. Check the path.")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a list of people. Give a table of names.")
    best: list[Line] = []
    fault = None
    for rows, trouble in _sheets(path) if _is_workbook(path) else _readings(read_text(path)):
        lines = [Line(n, [_plain(cell) for cell in row]) for n, row in enumerate(rows, 1)]
        lines = [line for line in lines if any(line.cells)]
        at = next((at for at, line in enumerate(lines) if is_header(line.cells)), None)
        if at is not None and (not best or _width(lines[at]) > _width(best[0])):
            best, fault = lines[at:], trouble
    if fault:
        raise InputError(f"{path}, {fault}")
    return best


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _WORKBOOKS


def is_misread(cell: str, path: Path) -> bool:
    """Whether a name shows that the file's code page is not Windows-1252, as which it was read."""
    return bool(_NO_WESTERN_NAME.search(cell)) and not _is_workbook(path) and is_in_code_page(path)


def _width(line: Line) -> int:
    return sum(map(bool, line.cells))


def _plain(cell: str) -> str:
    cell = original_text(tidy(printable(tidy(cell))))
    return tidy(quoted[1]) if (quoted := _AS_TEXT.fullmatch(cell)) else cell


def _readings(text: str) -> Iterator[tuple[list[list[str]], str | None]]:
    """The rows by each separator, with what is wrong with that reading."""
    for separator in _SEPARATORS:
        rows: list[list[str]] = []
        fault = None
        # A quote that is never closed takes in all that follows, and so this last row too.
        source = io.StringIO(text.replace("\0", "") + "\n\0")
        try:
            rows.extend(csv.reader(source, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            rows.append([])
        if (last := rows.pop()) != ["\0"]:
            place = f"row {len(rows) + 1}, column {len(last) or 1}"
            fault = f'{place}: a quote (") is opened and never closed. Remove it.'
        yield rows, fault


def _sheets(path: Path) -> Iterator[tuple[list[list[str]], None]]:
    try:
        from python_calamine import CalamineWorkbook
    except ImportError:
        raise InputError(
            f"{path} is a workbook. Save it as CSV, or install Breathline with the extra `all`."
        ) from None
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheets = [
                book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            ]
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in Rust is no Exception
        raise InputError(f"{path} is damaged, locked or no workbook. Save it as CSV.") from None
    for rows in sheets:
        yield [[_written(cell) for cell in row] for row in rows], None


def _written(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)
