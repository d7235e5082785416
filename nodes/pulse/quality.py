"""How far one window's PPG can be trusted, and which of its beats."""

import math
from collections.abc import Sequence
from operator import sub
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from bus.messages.records import Floats
from bus.plumbing.options import Options
from nodes.frame import Beats, Signal, Window
from nodes.kernels import Floats1, Floats2, Mask1, kernel
from nodes.kernels.arithmetic import add_scaled, extent
from nodes.movement.stillness import MotionMeter, second_of
from nodes.pulse.beats import channel_beats
from nodes.pulse.detector import CYCLE_POINTS, over_one_cycle
from nodes.pulse.likeness import GOOD_FIT, NO_PULSE_DB, between_artifacts, decibels, fits_of
from nodes.signals.holes import has_gap, has_nan
from nodes.signals.medians import median

Mask = NDArray[np.bool_]

FEWEST_BEATS = 6
# The share of a usable beat's energy that the typical beat must explain: the first in any window,
# and up to the second where it leaves this many times the window's usual unexplained.
_MIN_FIT, _AMPLE_FIT, _ODD_RATIO = 0.75, 0.9, 10.0
_DISTURBED = 0.85  # a window has artifacts if a smaller share of its beats has a good fit
_MOVING_S = 5  # movement this long at a window's end is no short artifact
_STIRRING = 0.3  # of `max_motion_g`: movement that takes the blame for a noisy pulse
# A second that spends this share at the signal's extremes is saturated. Less would refuse monitors'
# pulses, which often rest on a rail between beats and still show breathing.
_SATURATED = 0.9
_RIDDLED = 0.06  # share of samples missing from which holes take the blame for too few beats
_MIN_STEPS = 2.0  # a pulse lower than this many steps of the converter is rounded drift
# Running adds a regular artifact that still looks like a pulse. So a window also fails if it is
# this much noisier than the wearer's usual and not clean all the same, or if a much larger wave
# at another pace has taken over (both as natural logarithms).
_SNR_DROP_DB, _CLEAN_DB = 7.0, 21.0
_GROWTH, _PACE_CHANGE = 0.7, 0.15
_USUAL_S, _UNUSUAL_S = 90.0, 240.0  # how fast "usual" follows windows that pass, and that do not
_CHANNEL_MARGIN_DB = 3.0  # by which a channel must beat the one in use


class QualitySettings(Options):
    min_snr_db: float = Field(
        6.0, ge=-20, le=40, description="Least `snr_db` of a window that may get a rate"
    )
    min_usable: float = Field(
        0.4, gt=0, le=1, description="Least share of a window that undisturbed beats must cover"
    )
    max_motion_g: float = Field(
        0.1, gt=0, description="RMS acceleration within a second above which its beats are unused"
    )


class Pulse(NamedTuple):
    """The verdict on one channel. The arrays hold its usable beats."""

    reason: str | None  # why the window cannot be used
    snr_db: float | None = None
    channel: str = ""
    time_s: Floats = np.empty(0)
    interval_s: Floats = np.empty(0)  # NaN after a hole
    cycles: Floats = np.empty((0, CYCLE_POINTS))
    typical: Floats = np.zeros(CYCLE_POINTS)  # the mean cycle
    height: float = 0.0  # of `typical`
    own_db: float = 0.0  # the SNR of these beats alone
    disturbed: bool = False  # whether artifacts of a still wearer, or odd beats, lie between them


class Quality(NamedTuple):
    """The best PPG channel of a window, and the movement in each of its seconds."""

    pulse: Pulse
    still: Mask
    min_usable: float
    measured: bool  # whether `still` is an accelerometer's word up to the window's end

    @property
    def moving(self) -> bool:
        """Whether the window ends in movement: its rate would be read as the present one."""
        return _ends_moving(self.still)


class Judge:
    """Judges one subject's windows in turn, staying with a channel until another is better."""

    def __init__(self, settings: QualitySettings) -> None:
        self._settings = settings
        self._meter = MotionMeter()
        self._channel = ""
        self._usual: dict[str, tuple[float, Sequence[float]]] = {}  # when it was set, and to what

    def __call__(self, window: Window) -> Quality:
        settings = self._settings
        motion_g, measured = self._meter(window)
        still = motion_g <= settings.max_motion_g
        pulses = [
            self._judge(window, window.raw[name], beats, still, measured)
            for name, beats in channel_beats(window).items()
        ]
        pulse = max(pulses, key=self._rank) if pulses else Pulse("no_signal")
        if pulse.reason == "low_snr":
            stirring = np.count_nonzero(motion_g > _STIRRING * settings.max_motion_g)
            to_blame = stirring > 0.25 * len(still) or not still.all()
        else:
            to_blame = pulse.reason is None and _ends_moving(still)
        if to_blame:
            pulse = Pulse("motion", pulse.snr_db)
        self._channel = pulse.channel or self._channel
        return Quality(pulse, still, settings.min_usable, measured)

    def _rank(self, pulse: Pulse) -> tuple[int, float]:
        margin_db = _CHANNEL_MARGIN_DB * (pulse.channel == self._channel)
        order = ("no_signal", "gap", "low_snr", None).index(pulse.reason)
        return order, (pulse.snr_db or 0.0) + margin_db

    def _judge(
        self, window: Window, raw: Signal, beats: Beats, still: Mask, measured: bool
    ) -> Pulse:
        values, length_s = raw.values, window.end_s - window.start_s
        holed, (varies, saturated) = has_nan(values), _saturated(values, len(still))
        gap = holed and has_gap(raw)
        riddled = holed and np.isnan(values).mean() > _RIDDLED
        if not varies:
            return Pulse("gap" if gap else "no_signal")
        intervals = beats.features["interval_s"]
        if not covers(intervals, 0.0):
            return Pulse("gap" if gap or riddled else "no_signal", NO_PULSE_DB)
        interval_s = median(intervals)
        cycles = over_one_cycle(beats.features["shape"], interval_s)
        fits = fits_of(cycles)
        # The mean fit of all beats would let a short artifact condemn the whole window.
        fit = median(fits)
        snr_db = own_db = decibels(fit)
        if gap:
            return Pulse("gap", snr_db)
        calm = at_times(still & ~saturated, beats.time_s, window.start_s)
        usable, disturbed = _usable(beats.clean, calm, fits, fit)
        # Steps make good beats too, so they are sought only where stillness is measured.
        if disturbed and measured and np.count_nonzero(usable) >= FEWEST_BEATS:
            usable, intervals, own_db = between_artifacts(beats, usable, calm)
            own_db = max(snr_db, own_db)
            interval_s = median(intervals) if (intervals > 0).any() else interval_s
            cycles = over_one_cycle(beats.features["shape"], interval_s)
        settings, intervals = self._settings, intervals[usable]
        if snr_db < settings.min_snr_db or not covers(intervals, settings.min_usable * length_s):
            if riddled:
                return Pulse("gap", snr_db)
            off = np.count_nonzero(saturated) / len(still) > (1 - settings.min_usable) / 2
            return Pulse("no_signal" if off else "low_snr", snr_db)
        name, cycles = raw.channel.name, cycles.compress(usable, axis=0)
        typical, height = _mean_cycle(cycles)
        if _is_coarse(values, height / _MIN_STEPS):
            return Pulse("no_signal", snr_db)
        if self._unusual(name, window.end_s, own_db, height, interval_s):
            return Pulse("low_snr", snr_db)
        return Pulse(
            None,
            snr_db,
            name,
            beats.time_s[usable],
            intervals,
            cycles,
            typical,
            height,
            own_db,
            bool(measured if disturbed else not holed),
        )

    def _unusual(
        self, name: str, now_s: float, snr_db: float, height: float, interval_s: float
    ) -> bool:
        """Compare a window with the channel's usual, and move that towards it."""
        now = min(snr_db, _CLEAN_DB + _SNR_DROP_DB), math.log(height), math.log(interval_s)
        then_s, usual = self._usual.get(name, (now_s, now))
        cleaner_db, growth, slowing = change = list(map(sub, now, usual))
        unusual = cleaner_db < -_SNR_DROP_DB or (growth > _GROWTH and abs(slowing) > _PACE_CHANGE)
        step = 1 - math.exp(-min(now_s - then_s, 30) / (_UNUSUAL_S if unusual else _USUAL_S))
        self._usual[name] = (
            now_s,
            [was + step * by for was, by in zip(usual, change, strict=True)],
        )
        return bool(unusual)


@kernel
def covers(intervals_s: Floats1, least_s: float) -> bool:
    """Whether beats with these intervals, NaN after a hole, are enough to read."""
    timed, timed_s = 0, 0.0
    for interval_s in intervals_s:
        if interval_s > 0:
            timed, timed_s = timed + 1, timed_s + interval_s
    return timed >= FEWEST_BEATS and timed_s * len(intervals_s) >= least_s * timed


def _ends_moving(still: Mask) -> bool:
    return not np.count_nonzero(still[-_MOVING_S:])


@kernel
def at_times(seconds: Mask1, time_s: Floats1, start_s: float) -> Mask1:
    """For each time, the entry of the second that it falls in."""
    entries = np.empty(len(time_s), np.bool_)
    for i in range(len(time_s)):
        entries[i] = seconds[min(max(int(time_s[i] - start_s), 0), len(seconds) - 1)]
    return entries


@kernel
def _saturated(values: Floats1, seconds: int) -> tuple[bool, Mask1]:
    """Whether the signal varies at all, and which seconds it spends at its lowest or highest."""
    (low, high), saturated = extent(values), np.empty(seconds, np.bool_)
    for second in range(seconds):
        part, at_rail = second_of(values, second, seconds), 0
        for i in range(len(part)):
            at_rail += (part[i] == low) | (part[i] == high)
        saturated[second] = at_rail / max(len(part), 1) >= _SATURATED
    return low < high, saturated


@kernel
def _usable(clean: Mask1, calm: Mask1, fits: Floats1, usual_fit: float) -> tuple[Mask1, bool]:
    """Which beats are, and whether the window has artifacts."""
    least_fit = min(max(1 - _ODD_RATIO * (1 - usual_fit), _MIN_FIT), _AMPLE_FIT)
    usable, shapely = np.empty(len(fits), np.bool_), 0
    for beat in range(len(fits)):
        usable[beat] = clean[beat] and calm[beat] and fits[beat] >= least_fit
        shapely += calm[beat] and fits[beat] >= GOOD_FIT
    return usable, shapely < _DISTURBED * len(fits)


@kernel
def _mean_cycle(cycles: Floats2) -> tuple[Floats1, float]:
    """And its height."""
    typical = np.zeros(CYCLE_POINTS)
    for beat in range(len(cycles)):
        add_scaled(typical, 1 / len(cycles), cycles[beat])
    low, high = extent(typical)
    return typical, high - low


@kernel
def _is_coarse(values: Floats1, limit: float) -> bool:
    """Whether every change from one sample to the next exceeds `limit`."""
    for i in range(1, len(values)):
        change = abs(values[i] - values[i - 1])
        if change != 0 and not change > limit:
            return False
    return True
