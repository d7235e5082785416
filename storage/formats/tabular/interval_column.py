"""Telling a column of heartbeat intervals, or of beat times, from a sampled signal."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bus.messages.records import Floats
from storage.formats.channels.naming import find_column
from storage.formats.labels import role_of, without_unit, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import is_time_label, unit_of_time

_HUMAN_S = (0.22, 2.6)  # between beats
_FEWEST_BEATS = 8  # with fewer, only a label tells
_SLOWEST_WAVE_HZ = 1.5  # a rate given below this says "about one a beat"
# Breathing makes intervals swing every few beats, and a sampled pulse repeats after more rows than
# this. Between the two lengths it could be either, and only the file's name or the user can tell.
_SWING_ROWS = (13, 24)
_ZIGZAG = 0.1  # below this, even an odd beat is followed by a step back
_SPIKY = 8.0  # kurtosis of the steps
_IMPOSSIBLE = 0.02  # share of values too short for a beat, beyond what artefacts explain
_RESTING_S = 0.6  # a faster heart barely follows the breaths
_SMOOTH = (0.6, 0.75)  # likewise for how like each step is to the last

_PERHAPS = re.compile(r"(rr|r r|nn|pp)( \w+)?|(\w+ )?intervals?|duration|hrv")
_SAYS_NOTHING = re.compile(  # or is no label, but the last of the titles above a bare column
    r"|values?|data|x|0|m?s|m?sec|(milli)?seconds|sep|csv|(?!\w+ \d\d?$|.*volt)\w+( \w+)+"
)
_OF_INTERVALS = re.compile(r"\b(rri?|r r|ibis?|nn|ppi|intervals|tachogram)\b")
_OF_BEATS = re.compile(rf"{_OF_INTERVALS.pattern}|\b(hrv|(heart)?beats?|r ?peaks?|qrs)\b")
_OF_BREATHS = re.compile(r"breath|resp|inhal|insp|step")


@dataclass(frozen=True)
class IntervalColumn:
    at: int
    usual_s: float
    each_row: bool = True  # whether the table has a row for each beat
    tick_s: float | None = None  # the unit of a column that holds the beats' times instead
    note: str = ""


def unit_s(values: Floats) -> float:
    """Intervals are in seconds or in milliseconds, and their size leaves no doubt which."""
    return 1.0 if np.median(values) < 5 else 1e-3


def with_plain_intervals(sheet: Sheet) -> Sheet:
    """In milliseconds, where a label gives them in microseconds or in Bluetooth's 1/1024 s."""
    factors, units = np.ones(len(sheet.labels)), list(sheet.units)
    for at in sheet.numbers:
        label = sheet.labels[at]
        words = words_of(f"{label} {sheet.units[at]}")
        if _OF_INTERVALS.search(words) and (odd := re.search(r"\b(1024|us)\b", words)):
            factors[at], units[at] = 1e-3 if odd[0] == "us" else 1000 / 1024, "ms"
    if (factors == 1).all():
        return sheet
    return replace(sheet, units=units, chunks=lambda: (rows * factors for rows in sheet.chunks()))


def find_intervals(
    sheet: Sheet, head: Floats, places: Sequence[int], options: ReadOptions, rate_hz: float | None
) -> IntervalColumn | None:
    """`places` are the columns that may be signals, and `rate_hz` any rate that was given."""
    numbers = range(1, len(sheet.labels) + 1)
    said = {find_column(w, sheet.labels, numbers): name for name, w in options.channels.items()}
    roles = {at: said.get(at) or role_of(sheet.labels[at], sheet.units[at]) for at in places}
    places = [at for at in places if (head[:, at] > 0).any()]
    if len(places) == 1 and not sheet.clocks:
        [at] = places
        chosen = roles[at].startswith("beat_interval")
        if (chosen or at not in said) and (times := _beat_times(sheet, head, at, chosen, rate_hz)):
            return times
    for at in sorted(places, key=lambda at: at not in said):
        if roles[at].startswith("beat_interval"):
            return _described(head, at, places, rate_hz)
    for at in places:
        if at in said or not _could_be_intervals(head[:, at]):
            continue
        words = words_of(without_unit(sheet.labels[at]))
        bare = not roles[at] and _SAYS_NOTHING.fullmatch(words)
        others = [other for other in places if other != at]
        if (
            _PERHAPS.fullmatch(words)
            or (not roles[at] and any(_sums_to(head[:, at], head[:, o]) for o in others))
            or (bare and _is_bare_list(sheet, head, at, others, rate_hz))
        ):
            name = f"'{sheet.labels[at]}'" if sheet.labels[at] else f"Column {at + 1}"
            note = f"{name} is taken as the intervals between heartbeats."
            if bare and not others and not rate_hz:
                note += " Samples of a signal would need their rate."
            return _described(head, at, places, rate_hz, "" if words == "rr" else note)
    return None


def may_be_intervals(values: Floats) -> bool:
    """Whether a column that was not taken for intervals might be them all the same."""
    return _could_be_intervals(values) and not _is_wave(values, lenient=True)


def _described(
    head: Floats, at: int, places: Sequence[int], rate_hz: float | None, note: str = ""
) -> IntervalColumn | None:
    values = head[head[:, at] > 0, at]
    usual_s = float(np.median(values)) * unit_s(values)
    if not _HUMAN_S[0] < usual_s < _HUMAN_S[1]:
        return None
    held = len(values) > _FEWEST_BEATS and np.mean(np.diff(values) == 0) > 0.7
    sampled = (rate_hz or 0) > _SLOWEST_WAVE_HZ and (held or _likeness(values) > _SMOOTH[0])
    each_row = 2 * len(values) > len(head) and not sampled and (not held or len(places) == 1)
    return IntervalColumn(at, usual_s, each_row, note=note)


def _could_be_intervals(values: Floats) -> bool:
    values = values[np.isfinite(values) & (values != 0)]
    if len(values) < _FEWEST_BEATS:
        return False
    seconds = values * unit_s(values)
    human = np.mean((seconds > _HUMAN_S[0]) & (seconds < _HUMAN_S[1]))
    return bool(human > 0.9 and np.median(np.abs(np.diff(seconds))) < 0.3 * np.median(seconds))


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
    """A pulse in 10-bit counts has the size of intervals in milliseconds, but not the shape."""
    if sheet.clocks or not all(np.all(np.diff(head[:, other]) == 1) for other in others):
        return False
    values = head[head[:, at] > 0, at]
    named = bool(_OF_BEATS.search(words_of(sheet.name)))
    if (rate_hz or 0) > _SLOWEST_WAVE_HZ and not named:
        return False
    if not rate_hz and _OF_INTERVALS.search(words_of(sheet.name)):
        return True
    if np.mean(np.diff(values) == 0) > 0.7:
        return False
    return not _is_wave(values, lenient=named and not rate_hz)


def _likeness(values: Floats) -> float:
    """Of each step to the one before. Intervals zigzag, so theirs is about 0 or less."""
    steps = np.diff(values)
    return float(steps[1:] @ steps[:-1] / (steps @ steps + 1e-30))


def _period_rows(values: Floats) -> int:
    """After how many rows it repeats itself; 0 if it does not."""
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    echo = np.fft.irfft(power)[: len(values) // 3 + 1]
    echo = echo / (echo[0] + 1e-30)
    echo[: np.argmax(echo < 0) or len(echo)] = 0
    peaks = (echo > max(0.3, 0.7 * echo.max())) & (echo >= np.roll(echo, -1))
    return int(np.argmax(peaks))


def _is_too_wild(values: Floats) -> bool:
    """An ECG whose spikes are a row or two wide zigzags as intervals do, but spikes in step."""
    if np.mean((values > 0) & (values * unit_s(values) < _HUMAN_S[0])) > _IMPOSSIBLE:
        return True
    steps = np.abs(np.diff(values))
    large = np.flatnonzero(steps > max(0.4 * np.percentile(steps, 99.5), 4 * np.median(steps)))
    spacing = np.diff(large[np.diff(large, prepend=-np.inf) > 4])
    if len(spacing) < _FEWEST_BEATS:
        return False
    usual = np.median(spacing)
    return bool(usual > _SWING_ROWS[0] - 4 and np.mean(np.abs(spacing / usual - 1) < 0.2) > 0.7)


def _is_wave(values: Floats, lenient: bool) -> bool:
    """Whether it is smooth, as a sampled pulse is, or has an ECG's spikes of several rows."""
    values = values[np.isfinite(values)]
    if not lenient and _is_too_wild(values):
        return True
    steps, likeness = np.diff(values), _likeness(values)
    period = _period_rows(steps) if likeness > _ZIGZAG else 0
    if period >= _SWING_ROWS[lenient]:
        return True
    resting = np.median(values) * unit_s(values) > _RESTING_S
    if period > 2 and (lenient or resting):
        return False  # slow, deep breaths
    if likeness > _ZIGZAG and np.mean(steps**4) > _SPIKY * np.mean(steps**2) ** 2:
        return True
    # Means over a few rows show a wave whose single steps are mostly noise or hum.
    means = (values[: len(values) // n * n].reshape(-1, n).mean(axis=1) for n in (2, 4, 8, 16, 32))
    coarse = (_likeness(m) for m in means if len(m) > 100 and np.diff(m).std() > steps.std() / 3)
    smooth = _SMOOTH[lenient]
    return likeness > smooth or max(coarse, default=0) > (smooth if resting else smooth - 0.25)


def _beat_times(
    sheet: Sheet, head: Floats, at: int, chosen: bool, rate_hz: float | None
) -> IntervalColumn | None:
    """A file's only column, rising by a heartbeat a row."""
    label, values = sheet.labels[at], head[np.isfinite(head[:, at]), at]
    steps = np.diff(values)
    if len(steps) < _FEWEST_BEATS or (steps < 0).any() or not np.median(steps):
        return None
    words = words_of(f"{sheet.name} {label}")
    named = chosen or bool(_OF_BEATS.search(words))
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
