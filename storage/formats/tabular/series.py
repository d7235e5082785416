"""From a Sheet to subjects' tracks, be it one column a channel or one row a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bus.messages.records import NS, Event, Floats, sample_offsets_ns
from bus.plumbing.errors import InputError
from storage.formats.content import Chunk, Column, Content, Track, marker
from storage.formats.labels import role_of, words_of
from storage.formats.options import ReadOptions, is_channel_name
from storage.formats.tabular.groups import grouped, word_in
from storage.formats.tabular.interval_column import (
    IntervalColumn,
    find_intervals,
    no_rate_question,
)
from storage.formats.tabular.numbers import is_missing, to_number
from storage.formats.tabular.packet_times import REACH_ROWS, PacketTimes
from storage.formats.tabular.sheet import Sheet, purpose_of
from storage.formats.tabular.time_column import (
    beat_time_column,
    choose_time,
    own_times,
    time_of_beats,
)
from storage.formats.tabular.time_places import shuffled_clocks, time_places
from storage.formats.tabular.time_units import Rollover, TimeColumn, with_plain_times
from storage.formats.timing.arrivals import counted_grid
from storage.formats.timing.beat_track import beat_track, running_sum
from storage.formats.timing.even_grid import EvenGrid, fit_grid
from storage.formats.timing.order import in_order
from storage.formats.timing.spool import Spool
from storage.spreadsheet_text import original_text

_HEAD_ROWS = 4096
_OWN_RATE_HOLES = 0.05  # a column with more holes for each value has a rate of its own
_POSSIBLE_HZ = (1e-4, 1e7)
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
    sheet = with_plain_times(sheet)
    subject_at = sheet.text_column("subject")
    value_at = next((at for at in sheet.numbers if words_of(sheet.labels[at]) == "value"), None)
    channel_at = None if value_at is None else sheet.text_column("channel")
    groups = grouped(sheet, subject_at, channel_at)
    if not groups:
        return []
    longest = max(groups.values(), key=len)
    head = longest.rows(0, _HEAD_ROWS)
    if not options.time_column:
        sheet = replace(sheet, shuffled=shuffled_clocks(sheet, longest, head, options))
    beats = None
    if channel_at is None:
        beats = find_intervals(sheet, head, only or sheet.numbers, options, rate_hz)
    time, places = _time_and_signals(sheet, head, options, rate_hz, beats, only)
    times = {} if only or beats or time is None else own_times(sheet, head, options, places)
    contents: dict[str, Content] = {}
    for (subject, channel), spool in groups.items():
        content = contents.setdefault(subject, Content([], notes=[*sheet.notes], subject=subject))
        columns = {
            at: Column(sheet.labels[at] or f"column {at + 1}", 0, sheet.units[at], number=at + 1)
            for at in places
        }
        if channel_at is not None and value_at is not None:
            unit = word_in(sheet, sheet.text_column("unit"), spool.rows(0, 1)[0])
            columns = {value_at: Column(channel, 0, unit)}
            # Our own exports have the beats' true times already.
            timed_anew = role_of(channel, unit) == "beat_interval" and not is_channel_name(channel)
            beats = IntervalColumn(value_at, 1.0, each_row=False) if timed_anew else None
        for own in dict.fromkeys(times.get(at, time) for at in columns):
            together = {at: c for at, c in columns.items() if times.get(at, time) is own}
            _Series(sheet, spool, together, own, rate_hz, beats).add_to(content, start_ns)
        content.events = list(dict.fromkeys(content.events))
    if len(contents) == 1:
        return [replace(content, subject=None) for content in contents.values()]
    return list(contents.values())


def _time_and_signals(
    sheet: Sheet,
    head: Floats,
    options: ReadOptions,
    rate_hz: float | None,
    beats: IntervalColumn | None,
    only: Sequence[int],
) -> tuple[TimeColumn | None, list[int]]:
    """The table's time, if it has one, and the places of its signals."""
    if beats and beats.note:
        sheet.notes.append(beats.note)
    if beats and beats.tick_s:
        first = float(np.nanmin(head[:, beats.at]))
        return beat_time_column(beats.at, first, beats.tick_s), [beats.at]
    rest = replace(sheet, numbers=[at for at in sheet.numbers if not beats or at != beats.at])
    if beats and beats.each_row:
        time = time_of_beats(rest, head, options, beats.usual_s)
        if options.rate_hz and not only:
            sheet.notes.append(f"--rate {options.rate_hz:g} is not used: intervals need none.")
    else:
        time = choose_time(rest, head, options, rate_hz)
        if time is None and not rate_hz:
            question = no_rate_question(sheet, head)
            raise NoRateError(f"it has neither a time column nor a rate. {question}")
    skipped = [] if only else [*time_places(rest, head, options), time.at if time else None]
    return time, [at for at in sheet.numbers if at not in skipped and (not only or at in only)]


class _Series:
    """The rows of one subject, or of one of a subject's channels."""

    def __init__(
        self,
        sheet: Sheet,
        spool: Spool,
        columns: dict[int, Column],
        time: TimeColumn | None,
        rate_hz: float | None,
        beats: IntervalColumn | None,
    ) -> None:
        self._sheet, self._columns, self._time, self._rate_hz = sheet, columns, time, rate_hz
        self._markers = [at for at in sheet.words if purpose_of(sheet.labels[at]) == "marker"]
        self._untimed = 0
        self._source, self._beats = spool, beats

    def _times(self) -> Iterator[tuple[Floats, Floats]]:
        """The rows, and the time of each."""
        source, time = self._source, self._time
        if time is None and self._beats and self._beats.each_row:
            sums = running_sum(_column(source, self._beats.at) * self._beats.scale)
            return ((rows, sums[first : first + len(rows)]) for first, rows in source.chunks())
        if time is None:
            return (
                (rows, sample_offsets_ns(first, len(rows), self._rate_hz or 1).astype(np.float64))
                for first, rows in source.chunks()
            )
        head = source.rows(0, _HEAD_ROWS)
        valued = np.flatnonzero(np.isfinite(head[:, list(self._columns)]).any(axis=1))
        if (packets := PacketTimes.of(time.of(head), valued)) is None:
            return ((rows, time.of(rows)) for _, rows in source.chunks())

        def filled(first: int, count: int) -> Floats:
            around = source.rows(first - REACH_ROWS, first + count + REACH_ROWS)
            return packets.filled(time.of(around))[min(first, REACH_ROWS) :][:count]

        return ((rows, filled(first, len(rows))) for first, rows in source.chunks())

    def _timed(self) -> Iterator[Floats]:
        """Rows as their time, their signals and their markers."""
        counts = self._time and not self._time.dated and self._time.at in self._sheet.numbers
        unwrapped = Rollover(self._time.unit_ns if self._time and counts else 0)
        for rows, times in self._times():
            table = np.column_stack((unwrapped(times), rows[:, [*self._columns, *self._markers]]))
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
        elif time:
            content.clock_ns = time.base_ns + round(time.first * time.unit_ns)
        spool = self._source.derived(1 + len(self._columns) + len(self._markers), self._timed())
        if self._untimed:
            content.notes.append(f"Rows with no readable time ({self._untimed}) are left out.")
        if self._time is None:
            content.notes += self._sheet.untimed_notes
        if not len(spool):
            return
        spool = in_order(spool, content.notes)
        counts, holes, last_row = _presence(spool)
        columns = dict(enumerate(self._columns.values(), 1))
        present = [at for at in columns if counts[at]]
        if self._beats and (at := [0, *self._columns].index(self._beats.at, 1)) in present:
            if track := self._beat_track(spool, at, columns[at], base_ns, content.notes):
                content.tracks.append(track)
                present.remove(at)
            else:
                columns[at] = replace(columns[at], role="other")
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

    def _beat_track(
        self, spool: Spool, at: int, column: Column, base_ns: int, notes: list[str]
    ) -> Track | None:
        stamps, values = _column(spool, 0), _column(spool, at)
        if self._beats and self._beats.scale != 1:
            values, column = values * self._beats.scale, replace(column, unit="ms")
        if self._beats and self._beats.tick_s:
            values, column = np.diff(stamps, prepend=np.nan) / 1e6, replace(column, unit="ms")
            if self._time and not self._time.first:
                stamps[0] = min(stamps[0], 0)  # the first ends no interval, and only sets the start
        alone = bool(self._beats and self._beats.each_row)
        return beat_track(column, stamps, values, base_ns, alone, notes)

    def _track(
        self, like: Spool, parts: Iterator[Floats], columns: list[Column], base_ns: int
    ) -> list[Track]:
        first = next(part for part in parts if len(part))
        origin = np.zeros(first.shape[1])
        origin[0] = first[0, 0]
        spool = like.derived(len(origin), (part - origin for part in chain([first], parts)))
        grid = counted_grid(spool, self._rate_hz) or fit_grid(spool, self._rate_hz)
        if len(spool) == 1 and self._rate_hz:
            grid = replace(grid, rate_hz=self._rate_hz, length_ns=round(NS / self._rate_hz))
        return [_track(spool, grid, columns, base_ns + round(origin[0]) + grid.lead_ns)]


def _column(spool: Spool, at: int) -> Floats:
    return np.concatenate([rows[:, at].copy() for _, rows in spool.chunks()])


def _track(spool: Spool, grid: EvenGrid, columns: list[Column], start_ns: int) -> Track:
    def read(places: Sequence[int]) -> Iterator[Chunk]:
        for times, rows in grid.rising(spool):
            yield [(times, rows[:, at + 1].copy()) for at in places]

    rated = [replace(column, rate_hz=grid.rate_hz) for column in columns]
    return Track(rated, start_ns, grid.length_ns, read)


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
