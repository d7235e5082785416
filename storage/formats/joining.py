"""Several files' contents as one subject's sensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.formats.assembly import to_utc_ns
from storage.formats.content import Chunk, Column, Content, Track
from storage.formats.labels import role_of, words_of
from storage.formats.options import ReadOptions

_DAY_NS = 86_400 * NS


def as_one(parts: Mapping[str, Content], options: ReadOptions) -> Content:
    """By their names. Dates align them, or else a clock that they share, or else their starts."""
    parts = {
        name: part
        if part.zoned or not part.dated
        else part.moved(to_utc_ns(_span(part)[0], options))
        for name, part in parts.items()
    }
    dated = [_span(part)[0] for part in parts.values() if part.dated and part.tracks]
    whole = Content([], bool(dated), True)
    spans = [[ns + (p.clock_ns or 0) for ns in _span(p)] for p in parts.values() if p.tracks]
    one_clock = not dated and all(part.clock_ns is not None for part in parts.values())
    one_clock = one_clock and bool(spans) and max(a for a, _ in spans) < min(b for _, b in spans)
    for name, part in parts.items():
        if one_clock:
            part = part.moved(part.clock_ns or 0)
        elif not part.dated:
            part = part.moved(min(dated, default=0) - _span(part)[0])
            whole.notes.append(f"{name} has no date, and is taken to start with the others.")
        for track in part.tracks:
            columns = [_known_by(name, column) for column in track.columns]
            whole.tracks.append(replace(track, columns=columns))
        whole.events += part.events
        whole.notes += [f"{name}: {note}" for note in part.notes]
    whole.tracks = continued(whole.tracks, whole.notes)
    ends = [track.start_ns + track.length_ns for track in whole.tracks]
    if ends and whole.tracks[-1].start_ns >= min(ends):
        whole.notes.append(
            "Some of the files do not overlap in time. Check their clocks, and --time-zone."
        )
    return whole


def _span(content: Content) -> tuple[int, int]:
    starts = [track.start_ns for track in content.tracks] or [e.time_ns for e in content.events]
    ends = [track.start_ns + track.length_ns for track in content.tracks]
    return min(starts, default=0), max(ends, default=0)


def _known_by(name: str, column: Column) -> Column:
    """`x` in gyroscope.csv, or `value` in ecg.csv, is what the file's name says."""
    if column.role or role_of(column.label, column.unit):
        return column
    words = words_of(column.label)
    if words in ("x", "y", "z", "value", "values", "signal", "data", "column 1", "column 2"):
        label = f"{name.partition('.')[0]} {column.label}"
        role = role_of(label)
        return replace(column, label=label, role=role) if role else column
    return column


def continued(tracks: Sequence[Track], notes: list[str]) -> list[Track]:
    """A stream that was stopped and started again is one track, with a gap."""
    joined: list[Track] = []
    for track in sorted((t.renumbered() for t in tracks), key=lambda track: track.start_ns):
        alike = [at for at, earlier in enumerate(joined) if _labels(earlier) == _labels(track)]
        at = next((at for at in alike if _goes_on(joined[at], track)), None)
        if at is not None:
            joined[at] = _followed_by(joined[at], track)
            continue
        if alike:
            notes.append(
                f"Two files have '{track.columns[0].label}' at the same time, and both are taken "
                "as this subject's. If they are two people's, give them apart."
            )
        joined.append(track)
    ends_ns = [track.start_ns + track.length_ns for track in joined]
    if joined and max(ends_ns) - joined[0].start_ns > sum(t.length_ns for t in tracks) + _DAY_NS:
        raise InputError("its files are days apart. Put each session in a folder of its own.")
    return joined


def _labels(track: Track) -> list[str]:
    return [column.label for column in track.columns]


def _goes_on(earlier: Track, later: Track) -> bool:
    return (
        earlier.start_ns + earlier.length_ns <= later.start_ns
        and abs(earlier.columns[0].rate_hz - later.columns[0].rate_hz)
        <= 0.02 * later.columns[0].rate_hz + 1
    )


def _followed_by(earlier: Track, later: Track) -> Track:
    lead_ns = later.start_ns - earlier.start_ns

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        yield from earlier.read(places)
        for chunk in later.read(places):
            yield [(times + lead_ns, values) for times, values in chunk]

    return Track(earlier.columns, earlier.start_ns, lead_ns + later.length_ns, read)
