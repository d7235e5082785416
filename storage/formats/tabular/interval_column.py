"""Telling a column of heartbeat intervals, or of beat times, from a sampled signal."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from storage.formats.channels.naming import find_column
from storage.formats.labels import (
    conversion,
    may_name_intervals,
    role_of,
    signal_named,
    unit_in,
    without_unit,
    words_of,
)
from storage.formats.options import ReadOptions
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import is_time_label, unit_of_time
from storage.formats.timing.beat_track import are_fillers, unit_s

_HUMAN_S = (0.22, 2.6)  # between beats
_LEAST_TICKS_S = 0.08  # what intervals in 1/256 s may seem to be, until their times show the unit
_FEWEST_BEATS = 8  # with fewer, only a label tells
_SLOWEST_WAVE_HZ = 1.5  # a rate given below this says "about one a beat"
_SMOOTH = 0.6  # likeness of each step to the last, above which a column is a sampled curve

_PERHAPS = re.compile(r"(\w+ )?intervals?|duration|hrv")
_NO_UNIT = re.compile(r"|n ?a|none|unknown|raw|clean(ed)?|corrected|filtered")
# Seconds or milliseconds, in any spelling and among other words; but no fraction of either.
_IN_WORDS = re.compile(r"(?!.*(\d|micro|per))(\w+ )*(m?s|(m|mill?i ?)?se[ckg](o|u|s|\b)\w*)( \w+)*")
_SAYS_NOTHING = re.compile(  # or is no label, but the last of the titles above a bare column
    r"|values?|data|x|0|m?s|m?sec|(milli)?seconds|sep|csv|(?!\w+ \d\d?$|.*volt)\w+( \w+)+"
)
_OF_BEATS = re.compile(r"\b(hrv|(heart)?beats?|r ?peaks?|qrs)\b")
_OF_INTERVALS = re.compile(r"\b(rri?|r r|ibis?|nni?|ppi|bbi|intervals|tachogram)\b")
_ELITE_HRV = re.compile(r"\d{4}-\d\d-\d\d \d\d-\d\d-\d\d")  # how that app names its lists
_OF_BREATHS = re.compile(r"breath|resp|inhal|insp|step")


@dataclass(frozen=True)
class IntervalColumn:
    at: int
    usual_s: float
    each_row: bool = True  # whether the table has a row for each beat
    tick_s: float | None = None  # the unit of a column that holds the beats' times instead
    note: str = ""
    scale: float = 1.0  # to seconds or milliseconds


def find_intervals(
    sheet: Sheet, head: Floats, places: Sequence[int], options: ReadOptions, rate_hz: float | None
) -> IntervalColumn | None:
    """`places` are the columns that may be signals, and `rate_hz` any rate that was given."""
    labels = [label or f"column {at}" for at, label in enumerate(sheet.labels, 1)]
    numbers = range(1, len(labels) + 1)
    said = {find_column(word, labels, numbers): name for name, word in options.channels.items()}
    roles = {at: said.get(at) or role_of(sheet.labels[at], sheet.units[at]) for at in places}
    places = [at for at in places if (head[:, at] > 0).any()]
    if len(places) == 1 and not sheet.clocks:
        [at] = places
        chosen = roles[at].startswith("beat_interval")
        if (chosen or at not in said) and (times := _beat_times(sheet, head, at, chosen, rate_hz)):
            return times
    for at in sorted(places, key=lambda at: (at not in said, not roles[at])):
        label, words = sheet.labels[at], words_of(without_unit(sheet.labels[at]))
        scale = _scale(sheet, at, head[head[:, at] > 0, at])
        values, note = head[:, at] * (scale or 1), ""
        if not roles[at].startswith("beat_interval"):
            others = [other for other in places if other != at]
            if at in said or not _could_be_intervals(values):
                continue
            if not may_name_intervals(label):
                summed = not roles[at] and any(_sums_to(values, head[:, o]) for o in others)
                bare = scale and not roles[at] and _SAYS_NOTHING.fullmatch(words)
                bare = bare and _is_bare_list(sheet, head, at, others, rate_hz)
                if not (_PERHAPS.fullmatch(words) or summed or bare):
                    continue
                note = f"'{labels[at]}' is taken as the intervals between heartbeats."
        if scale is None and at not in said and not note:
            raise InputError(
                f"'{label}' is in a unit that is not known. If that is ms or s, or the times show "
                f"it, say so: --channel beat_interval={at + 1}. Or else put one like [s/256] in "
                "its label."
            )
        found = _described(values, at, len(places) == 1, rate_hz, at in said)
        return found and replace(found, note=note, scale=scale or 1)
    return None


def _scale(sheet: Sheet, at: int, values: Floats) -> float | None:
    """To seconds or milliseconds, which their size tells apart. None for an unknown unit."""
    unit = sheet.units[at] or unit_in(sheet.labels[at])
    if (known := conversion("beat_interval", unit, sheet.labels[at])[1]) is None:
        words = words_of(unit)
        plain = _NO_UNIT.fullmatch(words) or ("/" not in unit and _IN_WORDS.fullmatch(words))
        return 1.0 if plain else None
    fits = _HUMAN_S[0] < np.median(values) * known[0] / 1000 < _HUMAN_S[1]
    return known[0] if fits and known[0] != 1000 else 1.0


def no_rate_question(sheet: Sheet, head: Floats) -> str:
    """With the flags for each thing that a table with no times may hold."""
    at = sheet.numbers[0] if sheet.numbers else 0
    if len(sheet.numbers) != 1 or role_of(sheet.labels[at]) or signal_named(sheet.name):
        return "Give the samples per second: --rate HZ."
    column = sheet.labels[at] if sheet.labels[at].isidentifier() else at + 1
    flags = f"--rate HZ --channel ppg={column}, or --rate HZ --channel ecg={column}."
    if not _could_be_intervals(head[:, at]):
        return f"Give the samples per second, and what they measure: {flags}"
    return (
        "If its values are the intervals between heartbeats, say so: --channel "
        f"beat_interval={column}. If they are samples, give their rate and their kind: {flags}"
    )


def _described(
    column: Floats, at: int, alone: bool, rate_hz: float | None, chosen: bool
) -> IntervalColumn | None:
    column = column if are_fillers(column[column > 0]).all() else column[~are_fillers(column)]
    values = column[column > 0]
    usual_s = float(np.median(values)) * unit_s(values)
    if not (chosen or _LEAST_TICKS_S < usual_s < _HUMAN_S[1]):
        return None
    if not np.ptp(values) and (column == 0).sum() > (0 if rate_hz else len(values)):
        return None  # marks at the beats
    held = len(values) > _FEWEST_BEATS and np.mean(np.diff(values) == 0) > 0.7
    sampled = (rate_hz or 0) > _SLOWEST_WAVE_HZ and (held or _likeness(values) > _SMOOTH)
    each_row = 2 * len(values) > len(column) and (alone or not held)
    return IntervalColumn(at, usual_s, each_row and (not sampled or (chosen and alone)))


def _could_be_intervals(values: Floats) -> bool:
    values = values[np.isfinite(values) & (values != 0) & ~are_fillers(values)]
    if len(values) < _FEWEST_BEATS:
        return False
    seconds = values * unit_s(values)
    human = np.mean((seconds > _HUMAN_S[0]) & (seconds < _HUMAN_S[1]))
    steps = np.diff(seconds)
    steady = np.median(np.abs(steps)) < 0.3 * np.median(seconds)
    return bool(human > 0.9 and steady and not (steps > 0).all())


def _sums_to(values: Floats, times: Floats) -> bool:
    """Whether `times` goes up by each value, be it stamped at an interval's end or at its start."""
    steps = np.diff(times)
    for own in (values[1:], values[:-1]):
        both = (own > 0) & (steps > 0)
        if 2 * both.sum() > len(steps) and np.ptp(own[both]):
            ratios = steps[both] / own[both]
            if any(np.median(np.abs(ratios / unit - 1)) < 0.005 for unit in (1e-3, 1, 1e3)):
                return True
    return False


def _is_bare_list(
    sheet: Sheet, head: Floats, at: int, others: Sequence[int], rate_hz: float | None
) -> bool:
    """A pulse in 10-bit counts has the size of intervals in ms, so the size is no evidence.

    Intervals zigzag, by steps that are large beside their spread, and with no spikes. Half of all
    real lists do so plainly, and one real waveform in a hundred. A file's name may say the rest.
    """
    if sheet.clocks or not all(np.all(np.diff(head[:, other]) == 1) for other in others):
        return False
    name, values = words_of(sheet.name), head[head[:, at] > 0, at]
    steps = np.abs(np.diff(values))
    step, spread = np.median(steps), np.ptp(np.percentile(values, [10, 90]))
    size = min(step / np.median(values) / 0.008, step / (spread + 1e-30) / 0.12)
    plain = bool(size >= 1 and _likeness(values) < 0.4 and np.mean(steps > 5 * step) < 0.03)
    sampled = (rate_hz or 0) > _SLOWEST_WAVE_HZ
    if _OF_INTERVALS.search(name):
        return plain or not sampled
    if sampled or signal_named(sheet.name):
        return False
    hinted = rate_hz or _ELITE_HRV.fullmatch(sheet.name)
    return plain or bool(hinted and size >= 0.4)


def _likeness(values: Floats) -> float:
    """Of each step to the one before. Intervals zigzag, so theirs is about 0 or less."""
    steps = np.diff(values)
    return float(steps[1:] @ steps[:-1] / (steps @ steps + 1e-30))


def _beat_times(
    sheet: Sheet, head: Floats, at: int, chosen: bool, rate_hz: float | None
) -> IntervalColumn | None:
    """A file's only column, rising by a heartbeat a row."""
    label, values = sheet.labels[at], head[np.isfinite(head[:, at]), at]
    steps = np.diff(values)
    if len(steps) < _FEWEST_BEATS or (steps < 0).any() or not np.median(steps):
        return None
    words = words_of(f"{sheet.name} {label}")
    named = chosen or bool(_OF_BEATS.search(words) or _OF_INTERVALS.search(words))
    unit = unit_of_time(sheet.units[at]) or unit_of_time(label)
    tick_s = {"s": 1.0, "ms": 1e-3}.get(unit or "s")
    if not unit and (values == np.rint(values)).all():  # the numbers of samples, at some rate
        tick_s = 1 / rate_hz if rate_hz and named else None
    if tick_s is None or not _could_be_intervals(steps * tick_s):
        return None
    usual_s = float(np.median(steps)) * tick_s
    plain = is_time_label(label) or not label
    uneven = np.std(steps) > 0.005 * np.median(steps)  # a logger's ticks are not
    if usual_s < _HUMAN_S[1] and (
        named or (plain and uneven and usual_s < 1.5 and not _OF_BREATHS.search(words))
    ):
        note = "" if chosen else "Its only column is taken as the times of heartbeats."
        return IntervalColumn(at, usual_s, tick_s=tick_s, note=note)
    return None
