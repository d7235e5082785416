"""Excel and OpenDocument workbooks. Each sheet is written out as text, and read as text is."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, time, timedelta
from pathlib import Path

from python_calamine import CalamineWorkbook, PasswordError

from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.options import ReadOptions
from storage.formats.plain import delimited


def read(path: Path, options: ReadOptions) -> list[Content]:
    """With several sheets of samples, each is a subject."""
    found: dict[str, list[Content]] = {}
    failures: dict[str, int] = {}  # with the size of the sheet
    with tempfile.TemporaryDirectory() as folder:
        text = Path(folder) / f"{path.stem}.tsv"
        for name in _written_sheets(path, text):
            try:
                if contents := delimited.read(text, options):
                    found[name] = contents
            except InputError as error:
                failures[f"sheet '{name}': {error}"] = text.stat().st_size
    if failures and not found:
        raise InputError(max(failures, key=failures.__getitem__))
    left_out = [f"Left out: {error}" for error in failures if "no rows of numbers" not in error]
    return [
        replace(
            content,
            subject=" ".join(filter(None, [name * (len(found) > 1), content.subject])) or None,
            notes=[*content.notes, *left_out],
            is_part=content.subject is None,
        )
        for name, contents in found.items()
        for content in contents
    ]


def _written_sheets(path: Path, text: Path) -> Iterator[str]:
    """The name of each sheet that holds anything, once it has been written to `text`."""
    with path.open("rb") as file, _explained(), CalamineWorkbook.from_filelike(file) as book:
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            if sheet.height:
                with text.open("w", encoding="utf-8") as out:
                    out.writelines("\t".join(map(_cell, row)) + "\n" for row in sheet.iter_rows())
                yield name


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError("it is locked with a password. Save a copy without one.") from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # from Rust, and no Exception
            raise
        raise ValueError(str(error)) from None


def _cell(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (
            f"{text}0" if text[-4:-3] == "." and "e" not in text else text
        )  # 1.234 is no thousand
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return " ".join(str(value).replace('"', "'").split())
