"""Whether the rhythm that was tracked is really there."""

import math
from typing import Literal

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rest.sources.modulations import SOURCES, Modulations, have_waveform
from nodes.kernels import Floats1, Floats2, kernel, step
from nodes.kernels.arithmetic import add_scaled, cholesky, dot, interpolated, mixed, solved

Rhythm = Literal["present", "unclear", "absent"]

# The rhythm's power over the beat-to-beat noise, discounted if it is shallow, must lately have
# reached this. Higher withholds weak real breathing; lower finds breathing in an uneven pulse.
_NEEDED = 4.1
# Its logarithm is less where a clear line has lasted, up to this clarity, and more at first.
_FOR_CLARITY, _CLEAR, _FIRST = 1.7, 0.5, 0.45
# What one window must show by itself, outright and as a share of the recent level, so that a
# breath hold shows at once.
_NEEDED_NOW, _NEEDED_SHARE = 1.0, 0.15
_CERTAIN = 60.0  # one window that shows this much needs no others, and counts for no more
_NONE = 1.5  # below this a rhythm is absent: higher raises false alarms on faint breathing
_CALM_DEPTH = 0.025  # deeper modulation without a rhythm is disturbance, or erratic breathing
_UNWITNESSED = 1.8  # a strap or an accelerometer has few views, and must show this much more
_MEMORY_S = 60.0
_HARMONICS = 3  # of a slow breath, which are no noise


class RhythmTest:
    """Normalised spectra always have a peak; this asks for one that stands out of the noise."""

    def __init__(self) -> None:
        self._level = 0.0
        self._weight = 0.0

    def __call__(
        self,
        sources: tuple[Modulations, ...],
        time_s: Floats,
        angles: Floats,
        lock: float,
        clarity: float,
        elapsed_s: float,
    ) -> tuple[Rhythm, float]:
        """Whether the beats show a rhythm with these phase `angles`, and its recent strength."""
        strength = depth = 0.0
        scale = 1.0 if have_waveform(sources) else _UNWITNESSED
        for source in sources:
            if strength < _CERTAIN:
                shown, deep = _strength(source, time_s, angles, lock)
                strength, depth = max(strength, shown / scale), max(depth, deep)
        keep = math.exp(-elapsed_s / _MEMORY_S)  # after a long gap, it must show itself afresh
        self._level = keep * self._level + math.log(min(strength, _CERTAIN) + 1)
        self._weight = keep * self._weight + 1
        # One window is more easily fooled than several, and must show more.
        needed = math.log(_NEEDED + 1) + _FIRST / self._weight
        needed -= _FOR_CLARITY * min(clarity, _CLEAR)
        level = self._level / self._weight
        needed_now = max(_NEEDED_NOW, _NEEDED_SHARE * math.exp(level))
        if strength >= _CERTAIN or (level > needed and strength > needed_now):
            return "present", math.expm1(level)
        return "absent" if strength < _NONE and depth < _CALM_DEPTH else "unclear", 0.0


def _strength(
    source: Modulations, time_s: Floats, angles: Floats, lock: float
) -> tuple[float, float]:
    """Fit the rhythm to the beats themselves, whose noise interpolation has not smoothed."""
    count = len(source.beat_times_s)
    breaths = (angles[-1] - angles[0]) / (2 * math.pi)
    harmonics = int(min(_HARMONICS, max(1, count / (2 * breaths))))  # that the beats can show
    fits = _fitted(
        source.beat_views, source.beat_times_s, time_s, angles, harmonics, math.sqrt(lock)
    )
    powers, noises = fits.tolist()
    strengths = [
        power * count**2 / (noise + 1e-30) * power / (power + view.shallow**2)
        for power, noise, view in zip(powers, noises, SOURCES[source.name].views, strict=True)
    ]
    return max(strengths), math.sqrt(max(powers))


@kernel
def _fitted(
    views: Floats2, beats_s: Floats1, time_s: Floats1, angles: Floats1, harmonics: int, lock: float
) -> Floats2:
    """For each view, the rhythm's squared amplitude, with that of its harmonics as far as they are
    locked to it; and the energy of the steps that they leave."""
    phases, found = interpolated(beats_s, time_s, angles), np.zeros((2, len(views)))
    rests = _without_drift(views, beats_s, time_s[len(time_s) // 2])
    cosine, sine = np.empty(len(phases)), np.empty(len(phases))
    for harmonic in range(1, harmonics + 1):
        for i in range(len(phases)):
            cosine[i], sine[i] = math.cos(harmonic * phases[i]), math.sin(harmonic * phases[i])
        for view, rest in enumerate(rests):
            along, across = 2 * dot(rest, cosine) / len(rest), 2 * dot(rest, sine) / len(rest)
            add_scaled(rest, -along, cosine)
            add_scaled(rest, -across, sine)
            found[0, view] += (along * along + across * across) * (1.0 if harmonic == 1 else lock)
    for view, rest in enumerate(rests):
        for i in range(1, len(rest)):
            found[1, view] += (rest[i] - rest[i - 1]) ** 2
    return found


@step
def _without_drift(views: Floats2, beats_s: Floats1, middle_s: float) -> Floats2:
    """Drift would leak into any rate. A cubic takes it out and leaves the slowest breathing in."""
    cubic, gram, target = np.empty((4, len(beats_s))), np.empty((4, 4)), np.empty(4)
    for i in range(len(beats_s)):
        cubic[0, i] = 1.0
        for k in range(1, 4):
            cubic[k, i] = cubic[k - 1, i] * (beats_s[i] - middle_s)
    for j in range(4):
        for k in range(4):
            gram[j, k] = dot(cubic[j], cubic[k])
    factors, rests = cholesky(gram), views.copy()
    for rest in rests:
        for k in range(4):
            target[k] = dot(cubic[k], rest)
        add_scaled(rest, -1.0, mixed(solved(factors, target), cubic))
    return rests
