"""How many complexes an ECG holds between the beats that were found in it.

Where beats come at any time and in any shape, neither rhythm nor likeness helps to find one, and an
early one can pass for a T wave. Only its steepness still tells, so this asks the lead itself.
"""

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Signal
from nodes.kernels import Floats1, Integers1, kernel, step
from nodes.signals.medians import middle

_RISE_S = 0.02  # a mean over this long has no hum of 50 Hz, and little of 60 Hz or of muscle
_OWN_S, _APART_S = 0.08, 0.2  # from a beat's tip: its own slopes, and the nearest other beat
_STEEP = 0.5  # of the usual beat's steepness: lower takes tall T waves for beats


def uncounted(lead: Signal, beats_s: Floats) -> int:
    rate_hz = lead.rate_hz
    tips = np.rint(beats_s * rate_hz).astype(np.int64) - lead.index
    rise, own, apart = (max(round(s * rate_hz), 1) for s in (_RISE_S, _OWN_S, _APART_S))
    return _between(lead.values, tips, rise, own, apart)


@kernel
def _between(values: Floats1, tips: Integers1, rise: int, own: int, apart: int) -> int:
    steepness = np.empty(len(tips))
    for k in range(len(tips)):
        steepness[k] = _steepest(values, tips[k] - own, tips[k] + own, rise)
    least, count = _STEEP * middle(steepness), 0
    for k in range(1, len(tips)):
        at = tips[k - 1] + apart
        while at < tips[k] - apart:
            steep = _steepest(values, at, at + 1, rise) > least
            count, at = count + steep, at + (apart + own if steep else 1)
    return count


@step
def _steepest(values: Floats1, start: int, end: int, rise: int) -> float:
    """The greatest difference between the sums of `rise` samples before and after a place."""
    most = 0.0
    for at in range(max(start, rise), min(end, len(values) - rise)):
        change = 0.0
        for i in range(at, at + rise):
            change += values[i] - values[i - rise]
        most = abs(change) if abs(change) > most else most  # not so at a hole
    return most
