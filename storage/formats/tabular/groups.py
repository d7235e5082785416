"""A table's rows, parted by subject and, where a row is one sample, by channel."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from storage.formats.tabular.sheet import Sheet
from storage.formats.timing.spool import Shelf, Spool
from storage.spreadsheet_text import original_text

_OVERLOAD = 1e30  # instruments write 9.9e37 for a value out of range
_MAX_SERIES = 20_000
_SLIP = 0.1  # a spelling with under this share of another's rows is a slip of the hand


def word_in(sheet: Sheet, at: int | None, row: Floats) -> str:
    if at is None or np.isnan(row[at]):
        return ""
    return original_text(list(sheet.words[at].seen)[int(row[at])])


def grouped(
    sheet: Sheet, subject_at: int | None, channel_at: int | None
) -> dict[tuple[str, str], Spool]:
    shelf, spools = Shelf(), dict[float, Spool]()
    names: dict[float, tuple[str, str]] = {}
    chunks: Iterable[Floats] = _tidy(sheet, subject_at)
    if naming := [at for at in (subject_at, channel_at) if at is not None]:
        chunks = _in_one_spelling(sheet, Spool(0).derived(len(sheet.labels), chunks), naming)
    for rows in chunks:
        keys = np.zeros(len(rows))
        for at in naming:
            keys = keys * 1e6 + np.nan_to_num(rows[:, at], nan=-1 if at == subject_at else np.nan)
        for key in dict.fromkeys(keys[np.flatnonzero(np.diff(keys, prepend=np.inf))].tolist()):
            part = rows[keys == key]
            valued = np.isfinite(part[:, sheet.numbers]).any()
            if key not in spools and len(part) and (valued or not spools):
                spools[key] = Spool(len(sheet.labels), shelf)
                subject, channel = (word_in(sheet, at, part[0]) for at in (subject_at, channel_at))
                names[key] = subject, channel
            if key in spools:
                spools[key].append(part)
        if len(spools) > _MAX_SERIES:
            raise InputError("it has too many subjects or channels. Split it into several files.")
    return {names[key]: spool for key, spool in spools.items()}


def _tidy(sheet: Sheet, subject_at: int | None) -> Iterator[Floats]:
    subject = np.nan
    for rows in sheet.chunks():
        rows[np.abs(rows) > _OVERLOAD] = np.nan
        if subject_at is not None:  # a name given once holds for the rows below it
            given = np.concatenate(([subject], rows[:, subject_at]))
            given = given[np.maximum.accumulate(np.isfinite(given) * np.arange(len(given)))]
            rows[:, subject_at], subject = given[1:], given[-1]
        yield rows


def _in_one_spelling(sheet: Sheet, spool: Spool, naming: list[int]) -> Iterator[Floats]:
    meant = {at: _meant(sheet, spool, at) for at in naming}
    for _, held in spool.chunks():
        rows = held.copy()
        for at, codes in meant.items():
            named = np.isfinite(rows[:, at])
            rows[named, at] = codes[rows[named, at].astype(int)]
        yield rows


def _meant(sheet: Sheet, spool: Spool, at: int) -> Floats:
    """For each name in a column, the name that it stands for."""
    words, counts = list(sheet.words[at].seen), Counter[int]()
    for _, rows in spool.chunks():
        codes, times = np.unique(rows[np.isfinite(rows[:, at]), at], return_counts=True)
        counts.update(dict(zip(codes.astype(int).tolist(), times.tolist(), strict=True)))
    meant, usual = np.arange(len(words), dtype=np.float64), dict[str, int]()
    for code, count in counts.most_common():
        folded = "".join(unicodedata.normalize("NFKC", words[code]).casefold().split())
        if (first := usual.setdefault(folded, code)) == code:
            continue
        slip = count < _SLIP * counts[first]
        meant[code] = first if slip else code
        fate = "are taken as one" if slip else "are kept apart. If they are one, spell them alike"
        sheet.notes.append(f"'{words[first]}' and '{words[code]}' ({count} of the rows) {fate}.")
    return meant
