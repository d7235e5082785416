"""From what a reader found to a Recording."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from bus.messages.records import KINDS, NS, Batch, Block, Channel, Event, Floats, join_blocks
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_CHANNELS, MAX_TIME_NS
from bus.plumbing.options import did_you_mean
from storage.formats.channels.beat_marks import with_marked_beats
from storage.formats.channels.naming import flags_for_pulses, name_channels
from storage.formats.channels.units import in_standard_units, signed, turns_of
from storage.formats.content import Content, Track
from storage.formats.options import ReadOptions
from storage.recording import BATCH_S, Recording

_NEVER_ZERO = ("heart_rate", "spo2", "beat_interval")  # devices write 0 for "no reading"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong in a file, or in the library that reads it, names that file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from error.__cause__
    except BreathlineError:
        raise
    except OSError as error:
        cause = f"{error.strerror} ({error.filename})" if error.filename else error
        raise InputError(f"{path} cannot be read: {cause}. Check the file.") from error
    except Exception as error:
        raise InputError(
            f"{path} seems damaged ({type(error).__name__}: {error}). Copy or export it again."
        ) from error


def chosen_channels(channels: Sequence[Channel], use: Collection[str]) -> list[Channel]:
    """Those whose kind or name is in `use`; all of them if it is empty."""
    known = [*KINDS, *(channel.name for channel in channels if channel.name not in KINDS)]
    for word in use:
        if word not in known:
            remedy = did_you_mean(word, known)
            raise InputError(f"--use: '{word}' is no kind or name of a channel ({remedy}).")
    return [c for c in channels if not use or c.kind in use or c.name in use]


def assemble(
    content: Content,
    path: Path,
    subject: str,
    format_name: str,
    options: ReadOptions,
    use: Collection[str],
) -> Recording:
    notes = list(content.notes)
    tracks = with_marked_beats(content.tracks, options.channels, notes)
    places = [(track, at) for track in tracks for at in range(len(track.columns))]
    places.sort(key=lambda place: place[0].columns[place[1]].number or 0)
    if not places:
        if content.events:
            raise InputError("it holds only markers. Give the folder that also has the signals.")
        raise InputError("it holds no samples. Give a recording with signals in it.")

    @cache
    def first_values(number: int) -> Floats:
        track, at = places[number]
        parts = (chunk[0][1] for chunk in track.read([at]))
        return next((part for part in islice(parts, 8) if np.isfinite(part).any()), np.empty(0))

    aliases = {name.casefold(): str(number) for name, number in content.aliases.items()}
    chosen = {name: aliases.get(word.casefold(), word) for name, word in options.channels.items()}
    columns = [track.columns[at] for track, at in places]
    named = name_channels(columns, first_values, chosen, use, subject, notes)
    if turns := turns_of(named, first_values):
        notes.append("The accelerometer's largest counts are taken as negative ones.")
    every = in_standard_units(named, lambda at: signed(first_values(at), turns.get(at, 0)), notes)
    turn_by_name = {every[at].name: turn for at, turn in turns.items()}
    kinds = {channel.kind for channel in every}
    pulseless = kinds != {"other"} and not kinds & {"ppg", "ecg"}  # yet it would be analysed
    if pulseless and (flags := flags_for_pulses(every, first_values)):
        notes.append(f"No column is labelled as PPG or ECG. By their shapes, try {flags}.")
    channels = _within_limit(chosen_channels(every, use), notes)
    rates = {channel.rate_hz for channel in every if channel.is_waveform}
    if options.rate_hz and rates and all(abs(r / options.rate_hz - 1) > 0.01 for r in rates):
        notes.append(
            f"--rate {options.rate_hz:g} is not used: the file gives {max(rates):g} Hz itself."
        )
    lanes = [
        (track, wanted)
        for track in tracks
        if (
            wanted := {
                at: channel
                for (owner, at), channel in zip(places, every, strict=True)
                if owner is track and channel in channels
            }
        )
    ]
    used = [track for track, _ in lanes] or tracks
    first_ns = min(track.start_ns for track in used)
    last_ns = max(track.start_ns + track.length_ns for track in used)
    dated = content.dated and first_ns > 0 and last_ns < MAX_TIME_NS
    shift_ns = -first_ns if not dated else 0 if content.zoned else to_utc_ns(first_ns, options)
    start_ns, end_ns = first_ns + shift_ns, last_ns + shift_ns
    events = [
        replace(event, time_ns=min(max(event.time_ns + shift_ns, start_ns), end_ns - 1))
        for event in sorted(content.events, key=lambda event: event.time_ns)
    ]

    def batches() -> Iterator[Batch]:
        with reading(path):
            cursors = [_Cursor(track, wanted, shift_ns, turn_by_name) for track, wanted in lanes]
            yield from _batches(cursors, events, start_ns, end_ns)

    return Recording(
        subject, format_name, tuple(channels), start_ns, end_ns, dated, batches, tuple(notes)
    )


def _within_limit(channels: list[Channel], notes: list[str]) -> list[Channel]:
    if len(channels) <= MAX_CHANNELS:
        return channels
    kept = sorted(channels, key=lambda channel: channel.kind == "other")[:MAX_CHANNELS]
    notes.append(
        f"{len(channels) - MAX_CHANNELS} channels beyond the limit of {MAX_CHANNELS} are left "
        "out. Choose with --use."
    )
    return [channel for channel in channels if channel in kept]


def to_utc_ns(local_ns: int, options: ReadOptions) -> int:
    if not options.time_zone:
        return 0
    local = datetime.fromtimestamp(local_ns // NS, UTC).replace(tzinfo=ZoneInfo(options.time_zone))
    return (round(local.timestamp()) - local_ns // NS) * NS


class _Cursor:
    """How far a track has been read, and what of it has not been handed on yet."""

    def __init__(
        self, track: Track, wanted: dict[int, Channel], shift_ns: int, turns: dict[str, float]
    ) -> None:
        self._turns = turns
        self._chunks = track.read(list(wanted))
        self._channels = list(wanted.values())
        self._start_ns = track.start_ns + shift_ns
        self._read_ns = self._start_ns - 1
        self._held: list[Block] = []

    def take(self, until_ns: int | None) -> list[Block]:
        while until_ns is None or self._read_ns < until_ns:
            if (chunk := next(self._chunks, None)) is None:
                break
            ends = [int(times[-1]) for times, _ in chunk if len(times)]
            self._read_ns = self._start_ns + min(ends) if ends else self._read_ns
            for channel, (times, values) in zip(self._channels, chunk, strict=True):
                turn = self._turns.get(channel.name, 0)
                block = Block(channel, times + self._start_ns, signed(values, turn))
                present = np.isfinite(values)
                if channel.kind in _NEVER_ZERO:
                    present &= np.abs(block.physical) > abs(channel.scale) * 1e-6
                self._held.append(block if present.all() else block[present])
        held = join_blocks(self._held)
        cuts = [len(b) if until_ns is None else int(b.time_ns.searchsorted(until_ns)) for b in held]
        self._held = [block[cut:] for block, cut in zip(held, cuts, strict=True)]
        return [block[:cut] for block, cut in zip(held, cuts, strict=True) if cut]


def _batches(
    cursors: Sequence[_Cursor], events: Sequence[Event], start_ns: int, end_ns: int
) -> Iterator[Batch]:
    times, given = np.array([event.time_ns for event in events], np.int64), 0
    for until_ns in (*range(start_ns + BATCH_S * NS, end_ns, BATCH_S * NS), end_ns):
        cut_ns = until_ns if until_ns < end_ns else None
        due = int(times.searchsorted(until_ns))
        blocks = tuple(block for cursor in cursors for block in cursor.take(cut_ns))
        yield Batch(until_ns, blocks, tuple(events[given:due]))
        given = due
