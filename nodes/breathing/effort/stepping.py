"""Whether a window's wearer is stepping, and if so what their heart's signals hold besides."""

from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.effort import series
from nodes.breathing.effort.aligned_qrs import Complexes, aligned
from nodes.breathing.heartbeat import Heartbeat
from nodes.breathing.strap import strap_beats
from nodes.frame import Window
from nodes.movement.steps.felt import LOWEST_RATE_HZ, felt_steps
from nodes.movement.steps.stride import STEP_BAND_HZ, STRIDES_BPM, Steps, find_steps
from nodes.pulse.quality import Quality
from nodes.signals.bands import Bands, Singles, slow_grid_s, unbroken_axes
from nodes.signals.holes import has_gap
from nodes.signals.regression import harmonics, without

_CLEAR = 3.2  # `Steps.clarity` that shows steps; lower also finds them in fidgeting
# Half and twice the stride fit the lines too. So a runner's stride is unlikely under the first
# heart rate, and a walker's over the second, each at a cost in `Steps.clarity`.
_GAIT_BPM, _ECG_COST = (120.0, 145.0), 4.0
# Without an accelerometer. Breathing leaves lines of its own in a resting ECG, but under this
# share of a complex, and nobody steps with a slower heart.
_LEAST_DEPTH, _LEAST_HEART_BPM = 0.02, 70.0
_EFFORT_BPM = 130.0  # with a heart this fast, a disturbed ECG is taken for stepping on less
_EASY_BPM, _VERY_CLEAR = 105.0, 4.0  # with a heart slower than this it takes more
# A line with this share of its own and its multiples' power is fast breathing, and no stride. The
# second holds below a runner's stride, and for a wearer who seems still.
_LONE_LINE, _RUNNING_STRIDE_BPM = (0.93, 0.5), 68.0
_LEAST_BEATS = 0.7  # share of a window's beats that must be readable
_FEWEST_BEATS = 15


class Stepping(NamedTuple):
    source: str
    series: Singles
    heart_bpm: float
    cadence_spm: float


class _Heart(NamedTuple):
    beats: Heartbeat
    lead: Bands | None = None
    complexes: Complexes | None = None


class Gait:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._lead = ""

    def __call__(self, window: Window, quality: Quality) -> Stepping | None:
        """None if no steps are found, or no beats to take them out of."""
        still = quality.measured and quality.still.mean() >= 0.5 and not quality.moving
        felt = quality.measured and not still
        if still:  # a hand may rest on a rail while the legs run
            least_bpm = _EFFORT_BPM
        else:
            least_bpm = _EASY_BPM if quality.pulse.reason is None else _LEAST_HEART_BPM
        if (heart := self._heart(window, 0.0 if felt else least_bpm, felt)) is None:
            return None
        length_s = window.end_s - window.start_s
        grid_s = heart.lead.slow_grid_s if heart.lead else slow_grid_s(length_s)
        steps = felt_steps(window) if felt and unbroken_axes(window, LOWEST_RATE_HZ) else None
        if steps is None:
            steps = self._in_ecg(heart, grid_s, only_clear=still)
        elif steps.clarity < _CLEAR:
            steps = None
        if steps is None:
            return None
        rows = series.of_beats(heart.beats, heart.complexes, grid_s, steps.phase)
        if heart.lead:
            rows = np.concatenate((rows, series.of_lead(heart.lead, heart.beats, steps.phase)))
        source, cadence_spm = "ecg" if heart.lead else "intervals", float(steps.cadences_spm.mean())
        return Stepping(source, rows, heart.beats.rate_bpm, cadence_spm)

    def _heart(self, window: Window, least_bpm: float, felt: bool) -> _Heart | None:
        """From the lead that served last, or any other that will, or else from a strap."""
        length_s, found = window.end_s - window.start_s, window.beats.get("ecg")
        if found is not None and len(found.time_s) >= _FEWEST_BEATS:
            if len(found.time_s) < least_bpm * length_s / 60:
                return None
            for signal in sorted(window.raw_of("ecg"), key=lambda s: s.channel.name != self._lead):
                if has_gap(signal):
                    continue
                lead = Bands(signal, window.start_s)
                complexes = aligned(lead, found.time_s - window.start_s, found.clean)
                if complexes and (beats := _enough(complexes.time_s, length_s)):
                    self._lead = signal.channel.name
                    return _Heart(beats, lead, complexes)
        if felt and (strap := strap_beats(window)):
            beats = _enough(strap.time_s - window.start_s, length_s)
            return beats and _Heart(beats)
        return None

    def _in_ecg(self, heart: _Heart, grid_s: Floats, only_clear: bool) -> Steps | None:
        """The steps in what the beats leave of the ECG's slow waves."""
        if not heart.lead or not heart.complexes:
            return None
        slow = heart.lead.slow(*STEP_BAND_HZ)[None]
        rest = without(slow, harmonics(heart.beats.phase(grid_s), 8)) / heart.complexes.size
        if rest.std() < _LEAST_DEPTH:
            return None
        heart_bpm = heart.beats.rate_bpm
        unlikely = STRIDES_BPM > 90 if heart_bpm < _GAIT_BPM[0] else STRIDES_BPM < 58
        cost = 0.0 if _GAIT_BPM[0] <= heart_bpm <= _GAIT_BPM[1] else _ECG_COST
        steps = find_steps(rest, unlikely, cost)
        strict = bool(only_clear or steps.cadences_spm.mean() < 2 * _RUNNING_STRIDE_BPM)
        if steps.depth < _LEAST_DEPTH or steps.first_share > _LONE_LINE[strict]:
            return None
        clear = steps.clarity >= (_VERY_CLEAR if heart_bpm < _EASY_BPM else _CLEAR)
        return steps if clear or (heart_bpm > _EFFORT_BPM and not only_clear) else None


def _enough(time_s: Floats, length_s: float) -> Heartbeat | None:
    if len(time_s) < _FEWEST_BEATS:
        return None
    beats = Heartbeat.of(time_s)
    return beats if len(time_s) >= _LEAST_BEATS * beats.rate_bpm * length_s / 60 else None
