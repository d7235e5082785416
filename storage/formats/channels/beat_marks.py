"""A cardiac column that holds no wave but a mark at each heartbeat, like a scanner's trigger."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bus.messages.records import NS, Floats, Times
from storage.formats.channels.naming import find_column
from storage.formats.content import Chunk, Column, Track
from storage.formats.labels import role_of, words_of
from storage.formats.timing.beat_track import track_of_beats

_OF_MARKS = re.compile(r"(\w+ )?(r ?peaks?|(heart ?)?beats?|qrs)( marks?)?")
_MAY_MARK = re.compile(r"cardiac|pulse|trig|beat|mark")  # in the label of an ECG or a PPG
_SLOWEST_HZ = 8
_BETWEEN_S = (0.25, 2.0)
_FINE_HZ = 200  # slower, and the marks' rounding shows in the variability


def with_marked_beats(
    tracks: Sequence[Track], chosen: Mapping[str, str], notes: list[str]
) -> list[Track]:
    """Each such column becomes a track of intervals. `chosen` is what --channel says."""
    columns = [column for track in tracks for column in track.columns]
    has_wave = any(map(_is_cardiac, columns))
    result = []
    for track in tracks:
        beats = {}
        for at, column in enumerate(track.columns):
            said = _chosen_as(column, chosen)
            words = words_of(column.label)
            named = _is_cardiac(column) and bool(_MAY_MARK.search(words))
            named = named or (not has_wave and bool(_OF_MARKS.fullmatch(words)))
            wanted = said.startswith("beat_interval") if said else named
            if wanted and column.rate_hz >= _SLOWEST_HZ and (found := _beats(track, at)):
                beats[at] = found
                notes.append(_note(column))
        result += [_without(track, list(beats)), *beats.values()] if beats else [track]
    return [track for track in result if track.columns]


def _is_cardiac(column: Column) -> bool:
    return (column.role or role_of(column.label, column.unit)).startswith(("ppg", "ecg"))


def _chosen_as(column: Column, chosen: Mapping[str, str]) -> str:
    own = [column.label], [column.number or -1]
    return next((name for name, word in chosen.items() if find_column(word, *own) is not None), "")


def _note(column: Column) -> str:
    note = f"'{column.label}' marks the heartbeats."
    if column.rate_hz >= _FINE_HZ:
        return note
    return f"{note} They are timed to {1000 / column.rate_hz:.3g} ms, which adds to the RMSSD."


def _beats(track: Track, at: int) -> Track | None:
    """None unless the column has two levels, and leaves its usual one at a heart's pace."""
    column, levels = track.columns[at], np.empty(0)
    parts: list[tuple[Times, Floats]] = []
    for [(times, values)] in track.read([at]):
        present = np.isfinite(values)
        if len(levels := np.union1d(levels, values[present])) > 2:
            return None
        # Only changes are kept, and a hole is one: NaN stands for the first sample after it.
        times, values = times[present], values[present]
        before = parts[-1] if parts else (times[:1], values[:1])
        holed = np.diff(times, prepend=before[0][-1:]) > 1.5 * NS / column.rate_hz
        values = np.where(holed, np.nan, values)
        kept = np.diff(values, prepend=np.inf) != 0
        kept[-1:] = True
        parts += [(times[kept], values[kept])] * bool(len(times))
    if len(levels) < 2:
        return None
    times, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    lasted = [np.diff(times)[values[:-1] == level].sum() for level in levels]
    rest, mark = levels if lasted[0] >= lasted[1] else levels[::-1]
    rises = np.flatnonzero((values[1:] == mark) & (values[:-1] == rest)) + 1
    whole = np.diff(np.cumsum(np.isnan(values))[rises]) == 0
    ends_ns, intervals_ms = times[rises][1:][whole], np.diff(times[rises])[whole] / 1e6
    if len(ends_ns) < 3 or not _BETWEEN_S[0] < np.median(intervals_ms) / 1000 < _BETWEEN_S[1]:
        return None
    beats = replace(column, unit="ms", scale=1.0, offset=0.0)
    found = track_of_beats(beats, ends_ns.astype(np.float64), intervals_ms, track.start_ns, 0)
    return replace(found, length_ns=track.length_ns)


def _without(track: Track, gone: Sequence[int]) -> Track:
    kept = [at for at in range(len(track.columns)) if at not in gone]

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        return track.read([kept[at] for at in places])

    return replace(track, columns=[track.columns[at] for at in kept], read=read)
