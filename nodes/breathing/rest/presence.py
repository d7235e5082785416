"""Whether the rhythm that was tracked is really there."""

import math
from typing import Literal

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rest.modulations import Modulations
from nodes.kernels import Floats1, Floats2, kernel
from nodes.kernels.arithmetic import add_scaled, cholesky, dot, interpolated, mixed, solved

Rhythm = Literal["present", "unclear", "absent"]

# The rhythm's power over the beat-to-beat noise, discounted if it is shallow, must lately have
# reached this. Higher withholds weak real breathing; lower finds breathing in an uneven pulse.
_NEEDED = 3.0
# What one window must show by itself, outright and as a share of the recent level, so that a
# breath hold shows at once.
_NEEDED_NOW, _NEEDED_SHARE = 1.0, 0.15
_CERTAIN = 60.0  # one window that shows this much needs no others, and counts for no more
_NONE = 1.5  # below this a rhythm is absent: higher raises false alarms on faint breathing
_CALM_DEPTH = 0.05  # deeper modulation without a rhythm is disturbance, or erratic breathing
_UNWITNESSED = 2.0  # a strap or an accelerometer has few views, and must show this much more
_MEMORY_S = 35.0


class RhythmTest:
    """Normalised spectra always have a peak; this asks for one that stands out of the noise."""

    def __init__(self) -> None:
        self._level = 0.0
        self._weight = 0.0

    def __call__(
        self, sources: tuple[Modulations, ...], time_s: Floats, angles: Floats, elapsed_s: float
    ) -> Rhythm:
        """Whether the beats show a rhythm with these phase `angles`."""
        strength = depth = 0.0
        scale = _UNWITNESSED if all(s.name in ("intervals", "acc") for s in sources) else 1.0
        for source in sources:
            if strength < _CERTAIN:
                shown, deep = _strength(source, time_s, angles)
                strength, depth = max(strength, shown / scale), max(depth, deep)
        keep = math.exp(-elapsed_s / _MEMORY_S)
        self._level = keep * self._level + math.log(min(strength, _CERTAIN) + 1)
        self._weight = keep * self._weight + 1
        # One window is more easily fooled than several, and must show more.
        needed = math.log(_NEEDED + 1) + 0.5 / self._weight**2
        level = self._level / self._weight
        needed_now = max(_NEEDED_NOW, _NEEDED_SHARE * math.exp(level))
        if strength >= _CERTAIN or (level > needed and strength > needed_now):
            return "present"
        return "absent" if strength < _NONE and depth < _CALM_DEPTH else "unclear"


def _strength(source: Modulations, time_s: Floats, angles: Floats) -> tuple[float, float]:
    """Fit the rhythm to the beats themselves, whose noise interpolation has not smoothed."""
    count = len(source.beat_times_s)
    powers, noises = _fitted(source.beat_views, source.beat_times_s, time_s, angles).tolist()
    strengths = [
        power * count**2 / (noise + 1e-30) * power / (power + shallow**2)
        for power, noise, shallow in zip(powers, noises, source.shallow, strict=True)
    ]
    return max(strengths), math.sqrt(max(powers))


@kernel
def _fitted(views: Floats2, beats_s: Floats1, time_s: Floats1, angles: Floats1) -> Floats2:
    """For each view, the rhythm's squared amplitude; and the energy of the steps that it leaves.

    Drift would leak into any rate. A cubic takes it out and leaves the slowest breathing in.
    """
    count, phases = len(beats_s), interpolated(beats_s, time_s, angles)
    cubic, gram, cosine, sine = (
        np.empty((4, count)),
        np.empty((4, 4)),
        np.empty(count),
        np.empty(count),
    )
    for i in range(count):
        cubic[0, i], cosine[i], sine[i] = 1.0, math.cos(phases[i]), math.sin(phases[i])
        for k in range(1, 4):
            cubic[k, i] = cubic[k - 1, i] * (beats_s[i] - time_s[len(time_s) // 2])
    for j in range(4):
        for k in range(4):
            gram[j, k] = dot(cubic[j], cubic[k])
    factors, target, found = cholesky(gram), np.empty(4), np.zeros((2, len(views)))
    for view in range(len(views)):
        rest = views[view].copy()
        for k in range(4):
            target[k] = dot(cubic[k], rest)
        add_scaled(rest, -1.0, mixed(solved(factors, target), cubic))
        along, across = 2 * dot(rest, cosine) / count, 2 * dot(rest, sine) / count
        add_scaled(rest, -along, cosine)
        add_scaled(rest, -across, sine)
        found[0, view] = along * along + across * across
        for i in range(1, count):
            found[1, view] += (rest[i] - rest[i - 1]) ** 2
    return found
