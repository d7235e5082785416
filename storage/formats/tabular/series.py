"""From a Sheet to subjects' tracks, be it one column a channel or one row a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bus.errors import InputError
from bus.records import NS, Event, Floats, sample_offsets_ns
from storage.formats.content import Chunk, Column, Content, Track, marker
from storage.formats.labels import words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.even_grid import EvenGrid, fit_grid
from storage.formats.tabular.numbers import is_missing, to_number
from storage.formats.tabular.sheet import Sheet, purpose_of
from storage.formats.tabular.spool import Shelf, Spool
from storage.formats.tabular.time_column import TimeColumn, choose_time, own_times, time_places
from storage.spreadsheet_text import original_text

_HEAD_ROWS = 4096
_OWN_RATE_HOLES = 0.05  # a column with more holes for each value has a rate of its own
_POSSIBLE_HZ = (1e-4, 1e7)
_OVERLOAD = 1e30  # instruments write 9.9e37 for a value out of range
_MAX_SERIES = 20_000
_MAX_MARKERS = 10_000


class NoRateError(InputError):
    """The table does not say how fast it was sampled."""


def contents_of(
    sheet: Sheet,
    options: ReadOptions,
    rate_hz: float | None = None,
    start_ns: int | None = None,
    only: Sequence[int] = (),
) -> list[Content]:
    """`rate_hz` and `start_ns` are what the file says of itself, outside the table.

    `only` gives the places of the signals, where the format knows them.
    """
    rate_hz = rate_hz or options.rate_hz
    if rate_hz and not _POSSIBLE_HZ[0] <= rate_hz <= _POSSIBLE_HZ[1]:
        raise InputError(f"{rate_hz:g} Hz cannot be its rate. Check its header, and --rate.")
    subject_at = sheet.text_column("subject")
    value_at = next((at for at in sheet.numbers if words_of(sheet.labels[at]) == "value"), None)
    channel_at = None if value_at is None else sheet.text_column("channel")
    groups = _grouped(sheet, subject_at, channel_at)
    if not groups:
        return []
    head = max(groups.values(), key=len).rows(0, _HEAD_ROWS)
    time = choose_time(sheet, head, options, rate_hz)
    if time is None and not rate_hz:
        raise NoRateError(
            "it has neither a time column nor a rate. Give the samples per second: --rate HZ."
        )
    skipped = [] if only else [*time_places(sheet, head, options), time.at if time else None]
    places = [at for at in sheet.numbers if at not in skipped and (not only or at in only)]
    times = {} if only or time is None else own_times(sheet, head, options, places)
    contents: dict[str, Content] = {}
    for (subject, channel), spool in groups.items():
        content = contents.setdefault(subject, Content([], notes=[*sheet.notes], subject=subject))
        columns = {
            at: Column(sheet.labels[at] or f"column {at + 1}", 0, sheet.units[at], number=at + 1)
            for at in places
        }
        if channel_at is not None and value_at is not None:
            unit = _word(sheet, sheet.text_column("unit"), spool.rows(0, 1)[0])
            columns = {value_at: Column(channel, 0, unit)}
        for own in dict.fromkeys(times.get(at, time) for at in columns):
            together = {at: c for at, c in columns.items() if times.get(at, time) is own}
            _Series(sheet, spool, together, own, rate_hz).add_to(content, start_ns)
        content.events = list(dict.fromkeys(content.events))
    if len(contents) == 1:
        return [replace(content, subject=None) for content in contents.values()]
    return list(contents.values())


def _word(sheet: Sheet, at: int | None, row: Floats) -> str:
    if at is None or np.isnan(row[at]):
        return ""
    return original_text(list(sheet.words[at].seen)[int(row[at])])


def _grouped(
    sheet: Sheet, subject_at: int | None, channel_at: int | None
) -> dict[tuple[str, str], Spool]:
    shelf, spools = Shelf(), dict[float, Spool]()
    subject = -1.0
    names: dict[float, tuple[str, str]] = {}
    for rows in sheet.chunks():
        rows[np.abs(rows) > _OVERLOAD] = np.nan
        keys = np.zeros(len(rows))
        if subject_at is not None:  # a name given once holds for the rows below it
            given = np.concatenate(([subject], rows[:, subject_at]))
            keys = given[np.maximum.accumulate(np.isfinite(given) * np.arange(len(given)))][1:]
            subject = keys[-1] if len(keys) else subject
            rows[:, subject_at] = np.where(keys < 0, np.nan, keys)
        if channel_at is not None:
            keys = keys * 1e6 + rows[:, channel_at]
        for key in dict.fromkeys(keys[np.flatnonzero(np.diff(keys, prepend=np.inf))].tolist()):
            part = rows[keys == key]
            if key not in spools and np.isfinite(part[:, sheet.numbers]).any() + (not spools) * len(
                part
            ):
                spools[key] = Spool(len(sheet.labels), shelf)
                names[key] = _word(sheet, subject_at, part[0]), _word(sheet, channel_at, part[0])
            if key in spools:
                spools[key].append(part)
        if len(spools) > _MAX_SERIES:
            raise InputError("it has too many subjects or channels. Split it into several files.")
    return {names[key]: spool for key, spool in spools.items()}


class _Series:
    """The rows of one subject, or of one of a subject's channels."""

    def __init__(
        self,
        sheet: Sheet,
        spool: Spool,
        columns: dict[int, Column],
        time: TimeColumn | None,
        rate_hz: float | None,
    ) -> None:
        self._sheet, self._columns, self._time, self._rate_hz = sheet, columns, time, rate_hz
        self._markers = [at for at in sheet.words if purpose_of(sheet.labels[at]) == "marker"]
        self._untimed = 0
        self._source = spool

    def _timed(self) -> Iterator[Floats]:
        """Rows as their time, their signals and their markers."""
        for first, rows in self._source.chunks():
            if self._time:
                times = self._time.of(rows)
            else:
                times = sample_offsets_ns(first, len(rows), self._rate_hz or 1).astype(np.float64)
            table = np.column_stack((times, rows[:, [*self._columns, *self._markers]]))
            untimed = np.isnan(times)
            self._untimed += int(np.isfinite(table[untimed]).any(axis=1).sum())
            yield table[~untimed]

    def add_to(self, content: Content, start_ns: int | None) -> None:
        time, base_ns = self._time, 0
        if start_ns is not None:
            lead_ns = round(time.first * time.unit_ns) if time and not time.dated else 0
            base_ns, content.dated = start_ns + lead_ns, True
        elif time and time.dated:
            base_ns, content.dated, content.zoned = time.base_ns, True, time.zoned
        spool = self._source.derived(1 + len(self._columns) + len(self._markers), self._timed())
        if self._untimed:
            content.notes.append(f"Rows with no readable time ({self._untimed}) are left out.")
        if self._time is None:
            content.notes += self._sheet.untimed_notes
        if not len(spool):
            return
        spool = _without_repeats(_oldest_first(spool), content.notes)
        counts, holes, last_row = _presence(spool)
        columns = dict(enumerate(self._columns.values(), 1))
        present = [at for at in columns if counts[at]]
        apart = [at for at in present if holes[at] > _OWN_RATE_HOLES * counts[at]]
        if together := [at for at in present if at not in apart]:
            rows = (rows[: max(last_row + 1 - first, 0)] for first, rows in spool.chunks())
            parts = (chunk[:, [0, *together]] for chunk in rows)
            content.tracks += self._track(spool, parts, [columns[at] for at in together], base_ns)
        for at in apart:
            parts = (rows[np.isfinite(rows[:, at])][:, [0, at]] for _, rows in spool.chunks())
            content.tracks += self._track(spool, parts, [columns[at]], base_ns)
        for number, at in enumerate(self._markers, 1 + len(columns)):
            content.events += _events(spool, number, list(self._sheet.words[at].seen), base_ns)

    def _track(
        self, like: Spool, parts: Iterator[Floats], columns: list[Column], base_ns: int
    ) -> list[Track]:
        first = next(part for part in parts if len(part))
        origin = np.zeros(first.shape[1])
        origin[0] = first[0, 0]
        spool = like.derived(len(origin), (part - origin for part in chain([first], parts)))
        grid = fit_grid(spool, self._rate_hz)
        if len(spool) == 1 and self._rate_hz:
            grid = replace(grid, rate_hz=self._rate_hz, length_ns=round(NS / self._rate_hz))
        return [_track(spool, grid, columns, base_ns + round(origin[0]))]


def _track(spool: Spool, grid: EvenGrid, columns: list[Column], start_ns: int) -> Track:
    def read(places: Sequence[int]) -> Iterator[Chunk]:
        for times, rows in grid.rising(spool):
            yield [(times, rows[:, at + 1].copy()) for at in places]

    rated = [replace(column, rate_hz=grid.rate_hz) for column in columns]
    return Track(rated, start_ns, grid.length_ns, read)


def _oldest_first(spool: Spool) -> Spool:
    """Some programs write the newest row first."""
    if spool.rows(0, 1)[0, 0] <= spool.rows(len(spool) - 1, len(spool))[0, 0]:
        return spool
    if any((np.diff(spool.rows(first, last + 1)[:, 0]) > 0).any() for first, last in spool.spans()):
        return spool
    return spool.derived(spool.width, (spool.rows(*span)[::-1] for span in spool.spans()[::-1]))


def _without_repeats(spool: Spool, notes: list[str]) -> Spool:
    """Rows that were written twice. If any rows differ at one time, times are only rounded."""

    def repeats(first: int, last: int) -> tuple[Floats, Floats]:
        rows = spool.rows(first - 1, last)
        before = np.vstack((np.full(spool.width, np.inf), rows[:-1]))[int(first > 0) :]
        return rows[int(first > 0) :], before

    count = 0
    for rows, before in (repeats(*span) for span in spool.spans()):
        same = rows[:, 0] == before[:, 0]
        if not np.array_equal(rows[same], before[same], equal_nan=True):
            return spool
        count += int(same.sum())
    if not count:
        return spool
    notes.append(f"Rows that repeat the row before them ({count}) are left out.")
    pairs = (repeats(*span) for span in spool.spans())
    return spool.derived(spool.width, (rows[rows[:, 0] != before[:, 0]] for rows, before in pairs))


def _presence(spool: Spool) -> tuple[Floats, Floats, int]:
    """For each column its values and its runs of empty cells; and the last row with any value."""
    counts, holes, last_row = np.zeros(spool.width), np.zeros(spool.width), 0
    for first, last in spool.spans():
        present = np.isfinite(spool.rows(first, last + 1))
        holes += (present[:-1] & ~present[1:]).sum(axis=0)
        counts += present[: last - first].sum(axis=0)
        filled = np.flatnonzero(present[:, 1:].any(axis=1))
        last_row = first + int(filled[-1]) if len(filled) else last_row
    return counts, holes, last_row


def _events(spool: Spool, at: int, words: list[str], base_ns: int) -> list[Event]:
    """A marker wherever the column's text changes to something other than nothing or 0."""
    events: list[Event] = []
    before = np.nan
    for _, rows in spool.chunks():
        codes = rows[:, at]
        for row in np.flatnonzero(np.isfinite(codes) & (np.diff(codes, prepend=before) != 0)):
            text = words[int(codes[row])]
            if len(events) < _MAX_MARKERS and not is_missing(text) and to_number(text) != 0:
                events.append(marker(base_ns + round(rows[row, 0]), original_text(text)))
        before = codes[-1]
    return events
