"""A Movesense's `.sbem` log.

It states no rates. A waveform's chunk has the time of its first sample, in milliseconds since the
device started, and `TimeDetailed` dates that clock. Heart rates have only their place in the file.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from bus.messages.sbem import MICROVOLTS_PER_COUNT, Layout, Parser, SbemError
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_RATE_HZ
from storage.formats.content import Chunk, Column, Content, Track, readings_track
from storage.formats.options import ReadOptions
from storage.formats.timing.beat_track import beat_times, track_of_beats
from storage.formats.timing.even_grid import MAX_BACK_NS, MAX_GAP_NS, plainest_rate
from storage.formats.timing.spool import Shelf, Spool
from storage.text import open_bytes

_MS = 10**6
_TURN_MS = 1 << 32
_SET_US = (1.5e15, 4e15)  # dates of a clock that was set; one that was not begins in 2015
_MOST_RESTARTS = 50
_AFTER_RESTART_MS = 5000.0
_LONE_MS = 3_600_000  # a first or last chunk further from the rest has a damaged time
_KNOT_CHUNKS = 64  # times are drawn straight across this many, which evens out their rounding

_ECG = ("samples",)
_ACC = ("arrayacc.x", "arrayacc.y", "arrayacc.z")
# By kind of chunk: the field with its time, and those with its values.
_FIELDS = {
    **dict.fromkeys(("measecg", "measecgmv"), ("timestamp", _ECG)),
    **dict.fromkeys(("measacc", "measimu6", "measimu6m", "measimu9"), ("timestamp", _ACC)),
    "meastemp": ("timestamp", ("measurement",)),
    "meashr": ("", ("rrdata",)),
    "timedetailed": ("relativetime", ("utctime",)),
}


class _Stream:
    """The chunks of one kind. Their values wait on a shelf."""

    def __init__(self, layout: Layout, shelf: Shelf) -> None:
        self.layout = layout
        self.time_field, self.names = _FIELDS[layout.kind]
        self.spool = Spool(len(self.names), shelf)
        self.is_waveform = self.names in (_ECG, _ACC)
        self._parts: list[Floats] = []

    def add(self, layout: Layout, places: Sequence[int], payloads: bytes) -> None:
        columns = [layout.values(name, payloads) for name in self.names]
        stamps = layout.values(self.time_field or "average", payloads)
        if stamps.shape[1] == 1 and len({column.shape for column in columns}) == 1:
            counts = np.full(len(places), columns[0].shape[1])
            self._parts.append(np.array([places, stamps[:, 0], counts]))
            self.spool.append(np.stack(columns, axis=-1).reshape(-1, len(columns)))

    def close(self) -> None:
        """For each chunk: its place in the file, its time or heart rate, and its count of rows."""
        self.places, self.stamps, counts = np.concatenate(self._parts, axis=1)
        self.counts = counts.astype(np.int64)
        self.firsts = np.cumsum(self.counts) - self.counts

    def first_values(self) -> Floats:
        every = np.append(self.spool.rows(0, len(self.spool))[:, 0], np.nan)
        return np.where(self.counts > 0, every[self.firsts], np.nan)


def read(path: Path, options: ReadOptions) -> list[Content]:
    whole = Content([], zoned=True)
    streams = _streams(path, whole.notes)
    clock = _Clock(streams, whole.notes)
    whole.dated = clock.dated
    for kind, stream in streams.items():
        if stream.is_waveform:
            whole.tracks += _waveform(stream, clock, whole.notes)
        elif kind == "meashr":
            whole.tracks += _heart(stream, clock, whole.notes)
        elif kind == "meastemp":  # its thermometer is inside the case
            column = Column("case temperature", 0, "degC", role="other")
            celsius = np.round(np.clip(stream.first_values(), 0, 1000) - 273.15, 2)
            whole.tracks += _readings(column, clock.at(stream.places), celsius, clock.base_ns)
    return [whole]


def _streams(path: Path, notes: list[str]) -> dict[str, _Stream]:
    parser, shelf, streams, count = Parser(), Shelf(), dict[str, _Stream](), 0
    for chunks in _blocks(path, parser, notes):
        by_kind = defaultdict(list)
        for place, (layout, payload) in enumerate(chunks, count):
            by_kind[layout.kind].append((layout, place, payload))
        count += len(chunks)
        for kind in filter(_FIELDS.__contains__, by_kind):
            for layout, alike in groupby(by_kind[kind], lambda chunk: chunk[0]):
                _, places, payloads = zip(*alike, strict=True)
                stream = streams.setdefault(kind, _Stream(layout, shelf))
                stream.add(layout, places, b"".join(payloads))
    if parser.skipped and not parser.is_described:
        raise InputError(
            "this Movesense log does not describe its chunks, as only the Flash model's do. "
            "Convert it to CSV with the maker's tools and the sensor's descriptor file."
        )
    if parser.skipped:
        notes.append(f"Chunks that fit no description ({parser.skipped}) are left out.")
    streams = {kind: stream for kind, stream in streams.items() if len(stream.spool)}
    if not streams.keys() - {"timedetailed"}:
        remedy = "Give a whole log of one of them."
        what = "it has no ECG, acceleration, heart rate or temperature."
        causes = (note.partition(" All before")[0] for note in notes)
        raise InputError(" ".join([what, *causes, remedy]))
    for stream in streams.values():
        stream.close()
    return streams


def _blocks(path: Path, parser: Parser, notes: list[str]) -> Iterator[list[tuple[Layout, bytes]]]:
    chunks: list[tuple[Layout, bytes]] = []
    try:
        with suppress(EOFError), open_bytes(path) as file:
            while data := file.read(1 << 12):
                chunks += parser.feed(data)
                if len(chunks) > 4096:
                    yield chunks
                    chunks = []
        if parser.is_cut:
            notes.append("The file is cut off. All before the cut is read.")
    except SbemError as error:
        notes.append(f"The file is damaged ({error}). All before the damage is read.")
    yield chunks


class _Clock:
    """One time line for all chunks that have a time, in ms from `base_ns`."""

    def __init__(self, streams: dict[str, _Stream], notes: list[str]) -> None:
        timed = [(s.places, s.stamps) for s in streams.values() if s.time_field]
        places, stamps = np.concatenate(timed or [([-1.0], [0.0])], axis=1)
        stamps = np.clip(np.nan_to_num(stamps), 0, _TURN_MS)[places.argsort()]
        sound = ~_strays(stamps)
        if not sound.all():
            notes.append(f"Chunks with a damaged time ({(~sound).sum()}) are left out.")
        self._places, stamps = np.sort(places)[sound], stamps[sound]
        steps = np.diff(stamps, prepend=stamps[0])
        near_turn = np.abs(steps) > _TURN_MS - _LONE_MS
        self._ms = stamps - _TURN_MS * np.cumsum(near_turn * np.sign(steps))
        restarts = np.flatnonzero(np.diff(self._ms) < -MAX_BACK_NS / _MS) + 1
        if len(restarts) > _MOST_RESTARTS or np.diff(self._ms).max(initial=0) > MAX_GAP_NS / _MS:
            raise InputError("its times jump about. Download the log again.")
        self._starts = np.concatenate(([0], restarts))
        self.has_waveform = any(stream.is_waveform for stream in streams.values())
        self._date(streams.get("timedetailed"), notes)

    def _date(self, dates: _Stream | None, notes: list[str]) -> None:
        zeros_ms: dict[int, float] = {}  # by part between restarts, from its first good date
        if dates:
            parts = self.part_of(dates.places).tolist()
            for part, at_ms, utc_us in zip(
                parts, self.at(dates.places), dates.first_values(), strict=True
            ):
                if _SET_US[0] < utc_us < _SET_US[1] and np.isfinite(at_ms):
                    zeros_ms.setdefault(part, utc_us / 1000 - at_ms)
        base_ms, end_ms, guessed = zeros_ms.get(0, 0.0), 0.0, False
        self.dated, self.base_ns = 0 in zeros_ms, round(base_ms * 1000) * 1000
        for number, part_ms in enumerate(np.split(self._ms, self._starts[1:])):
            shift_ms = zeros_ms.get(number, np.nan) - base_ms
            if number and not 0 < part_ms.min() + shift_ms - end_ms < MAX_GAP_NS / _MS:
                shift_ms, guessed = end_ms + _AFTER_RESTART_MS - part_ms.min(), True
            part_ms += shift_ms if number else 0
            end_ms = part_ms.max()
        if guessed:
            notes.append(
                "The sensor restarted, and the log does not say for how long it was off. Its "
                f"samples go on after a gap of {_AFTER_RESTART_MS / 1000:g} s."
            )
        if not self.dated:
            notes.append("It has no date. Set the sensor's clock, and log /Time/Detailed too.")

    def _before(self, places: Floats) -> NDArray[np.intp]:
        return np.asarray(self._places.searchsorted(places, "right") - 1).clip(0)

    def part_of(self, places: Floats) -> NDArray[np.intp]:
        return self._starts.searchsorted(self._before(places), "right") - 1

    def at(self, places: Floats) -> Floats:
        """Of chunks with a time of their own. NaN where that is damaged."""
        before = self._before(places)
        return np.where(self._places[before] == places, self._ms[before], np.nan)

    def reached(self, places: Floats) -> Floats:
        """The latest time that was written before each."""
        return np.asarray(np.maximum.accumulate(self._ms)[self._before(places)])

    def began(self, places: Floats) -> Floats:
        return np.asarray(self._ms[self._starts[self.part_of(places)]])


def _strays(stamps: Floats) -> NDArray[np.bool_]:
    """Those that are out of line with neighbours that agree."""
    strays, slack_ms = np.zeros(len(stamps), bool), MAX_BACK_NS / _MS
    if len(stamps) > 3:
        before, own, after = stamps[:-2], stamps[1:-1], stamps[2:]
        outside = (own < before - slack_ms) | (own > after + slack_ms)
        strays[1:-1] = outside & (before <= after + slack_ms)
        strays[[0, -1]] = np.abs(stamps[[0, -1]] - stamps[[1, -2]]) > _LONE_MS
        strays[[0, -1]] &= ~strays[[1, -2]]
    return strays


def _waveform(stream: _Stream, clock: _Clock, notes: list[str]) -> list[Track]:
    times_ms = clock.at(stream.places)
    latest_ms = np.fmax.accumulate(np.append(-np.inf, times_ms[:-1]))
    kept = np.flatnonzero((times_ms > latest_ms) & (stream.counts > 0))  # equal times are copies
    times_ms, counts, firsts = times_ms[kept], stream.counts[kept], stream.firsts[kept]
    steps_ms = np.diff(times_ms)
    usual_ms = np.sort(steps_ms / counts[:-1])[(len(kept) - 2) // 2] if len(kept) > 1 else 0.0
    if not 1000 / MAX_RATE_HZ <= usual_ms <= 1000:
        notes.append(f"Its {_columns(stream)[0].label} is left out: its times show no rate.")
        return []
    # Only whole chunks get lost, and times are rounded to a millisecond.
    broken = steps_ms - counts[:-1] * usual_ms > np.maximum(counts[:-1] * usual_ms / 2, 1.5)
    whole = int(counts[:-1][~broken].sum())
    period_ms = float(steps_ms[~broken].sum() / whole)
    rate_hz = plainest_rate(period_ms * _MS, (1e-4 * period_ms + (1 + broken.sum()) / whole) * _MS)
    heads, tails = np.append(True, broken), np.append(broken, True)
    knots = heads | tails | (np.arange(len(kept)) % _KNOT_CHUNKS == 0)
    numbers = np.cumsum(counts) - counts  # of each chunk's first sample, among those kept
    tails &= counts > 1
    at = np.concatenate((numbers[knots], (numbers + counts - 1)[tails]))
    last_ms = times_ms + (counts - 1) * min(period_ms, 1.4 * usual_ms)
    knots_ns = (np.concatenate((times_ms[knots], last_ms[tails]))[at.argsort()] - times_ms[0]) * _MS
    at.sort()

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        for first, rows in stream.spool.chunks():
            row = np.arange(first, first + len(rows))
            chunk = np.maximum(firsts.searchsorted(row, "right") - 1, 0)
            within = row - firsts[chunk]
            used = (within >= 0) & (within < counts[chunk])
            times = np.rint(np.interp((numbers[chunk] + within)[used], at, knots_ns))
            yield [(times.astype(np.int64), rows[used, column]) for column in wanted]

    columns = [replace(column, rate_hz=rate_hz) for column in _columns(stream)]
    start_ns = clock.base_ns + round(times_ms[0] * 1000) * 1000
    return [Track(columns, start_ns, round(knots_ns[-1] + period_ms * _MS), read)]


def _columns(stream: _Stream) -> list[Column]:
    kind, field = stream.layout.kind, stream.layout.field(stream.names[0])
    factor = field and field.factor
    if stream.names == _ACC:
        return [Column(f"{kind[4:]} {a}", 0, "m/s2", factor or 1, role=f"acc_{a}") for a in "xyz"]
    if kind == "measecg":
        return [Column("ECG", 0, "uV", MICROVOLTS_PER_COUNT, role="ecg")]
    in_microvolts = field and field.type == "<i2"  # older firmware has floats, in millivolts
    scale = 1000 * factor if factor else 1.0 if in_microvolts else 1000.0
    return [Column("ECG mV", 0, "uV", scale, role="ecg")]


def _heart(stream: _Stream, clock: _Clock, notes: list[str]) -> list[Track]:
    values = stream.spool.rows(0, len(stream.spool))[:, 0]
    rates = np.where((stream.stamps > 0) & (stream.stamps < 400), stream.stamps, np.nan).round(2)
    chunk = np.repeat(np.arange(len(rates)), stream.counts)
    measured = (values > 0) & (values < 0xFFFF) & np.isfinite(rates[chunk])
    if not measured.any():
        return []
    values, chunk = values[measured], chunk[measured]
    places = stream.places[chunk]
    if clock.has_waveform:
        ends_ms = beat_times(clock.reached(places) * _MS, values * _MS) / _MS
    else:
        notes.append("Its intervals have no times, and are taken to run from the start.")
        parts, sums_ms = clock.part_of(places), np.cumsum(values)
        ends_ms = clock.began(places) + sums_ms - (sums_ms - values)[parts.searchsorted(parts)]
    from_ns = (ends_ms[0] - values[0]) * _MS
    beats = track_of_beats(Column("RR", 0, "ms"), ends_ms * _MS, values, clock.base_ns, from_ns)
    lasts = np.append(np.diff(chunk) > 0, True)
    column = Column("heart_rate", 0, "bpm", role="heart_rate")
    return [beats, *_readings(column, ends_ms[lasts], rates[chunk[lasts]], clock.base_ns)]


def _readings(column: Column, times_ms: Floats, values: Floats, base_ns: int) -> list[Track]:
    if not (good := np.isfinite(times_ms) & np.isfinite(values)).any():
        return []
    times_ns = base_ns + np.rint(times_ms[good] * _MS).astype(np.int64)
    track = readings_track(column, times_ns, values[good])
    return [replace(track, columns=[column])]
