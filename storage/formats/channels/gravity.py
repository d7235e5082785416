"""The zero and the scale of an accelerometer whose file names no unit, found from gravity."""

from collections.abc import Sequence

import numpy as np

from bus.messages.records import Floats

_MEAN_S = 2  # over this long, steps cancel and gravity is left
_STANDARD = (9.80665, 1000.0)  # one g in m/s2 and in mg
_ALIKE = np.cos(np.radians(22))  # three axes that share an offset point near the diagonal
_STEADY = 1.5  # by which gravity may seem to vary as the wearer turns, if the zero is right
_COUNTS_PER_G = (0.01, 0.7)  # of half the converter's range: from 100 g down to 1.5 g
_LIVELY_G = 2.5  # no wearer's movement is typically larger
_TURNED_G = 0.2  # spread of gravity's parts that fixes the middle of their sphere
_LEVEL_G = 0.04  # two axes that agree this well may both be level
_MOVING_G = 0.1
_UNEVEN = 0.08  # spread in the size of gravity beyond what a cheap sensor explains
_SAME_ZERO_G = 0.06  # an estimate this near a power of two is that power of two


def _samples(axes: Sequence[Floats]) -> Floats:
    count = min(map(len, axes))
    rows = np.array([axis[:count] for axis in axes])  # by axis, which numpy reduces far faster
    return rows.compress(np.isfinite(rows).all(axis=0) & rows.any(axis=0), axis=1).T


def gravity_in(axes: Sequence[Floats], rate_hz: float) -> Floats:
    """The mean of each few seconds: a row for each, and a column for each axis."""
    samples = _samples(axes)
    if not len(samples):
        return np.zeros((1, len(axes)))
    size = int(np.clip(_MEAN_S * rate_hz, 1, len(samples)))
    pieces = samples[: len(samples) // size * size].T.reshape(len(axes), -1, size)
    return np.asarray(pieces.mean(axis=2).T)


def size_of(gravity: Floats) -> float:
    return float(np.median(np.linalg.norm(gravity, axis=1)))


def fits_unit(axes: Sequence[Floats], rate_hz: float, in_g: float) -> bool:
    """Not if gravity would be far too strong, or is plainly that of a larger unit."""
    size = size_of(gravity_in(axes, rate_hz))
    if size * in_g >= 3:
        return False
    if len(axes) < 3 or not size or size * in_g > 0.2:
        return True
    plain = any(0.8 < size / one < 1.25 for one in (1.0, _STANDARD[0]))
    return not (plain and size > 0.6 * size_of(_samples(axes)))


def zero_and_scale(axes: Sequence[Floats], rate_hz: float) -> tuple[float, float] | None:
    """The value at 0 g and the step to 1 g. None if they cannot be found."""
    gravity, samples = gravity_in(axes, rate_hz), _samples(axes)
    if not (size := size_of(gravity)):
        return 0.0, 1.0
    standard = next((one for one in (1.0, *_STANDARD) if 0.7 < size / one < 1.4), None)
    if len(axes) == 3 and samples.min() >= 0 and _is_diagonal(gravity):
        if size < 30 and standard and abs(size / standard - 1) < 0.1:
            return 0.0, standard  # in units, and standing on a corner
        return _unsigned(gravity, samples, in_counts=size >= 30)
    typical = size_of(samples)
    if size < 0.3 * typical and typical > _LIVELY_G:  # gravity has been filtered out
        in_metres = typical < _LIVELY_G * _STANDARD[0] and (samples != np.rint(samples)).any()
        return (0.0, _STANDARD[0]) if in_metres else None
    if size < 3 and np.median(np.abs(samples)) < 3:
        return 0.0, 1.0
    if size < 0.5 * np.median(np.abs(samples)):
        return None
    if len(axes) < 3 and not (standard == _STANDARD[0] or samples.min() < 0 < (standard or 0)):
        return None
    return 0.0, standard or round(size, 1)


def turn_of(axes: Sequence[Floats]) -> float:
    """For signed counts that were written as unsigned, so that -1 is the top: their range, or 0."""
    samples = _samples(axes)
    if not len(samples) or samples.min() < 0 or samples.max() < 200 or (samples % 1).any():
        return 0.0
    turn = float(2 ** np.ceil(np.log2(samples.max() + 1)))
    steps = np.abs(np.diff(samples, axis=0)) / turn
    leaps, middling = np.sum(steps > 0.9), np.mean(np.abs(samples / turn - 0.5) < 0.1)
    return turn if leaps > 2 and middling < 0.05 else 0.0


def _is_diagonal(gravity: Floats) -> bool:
    along = np.abs(gravity.sum(axis=1)) / np.sqrt(3)
    return bool(np.mean(along > _ALIKE * np.linalg.norm(gravity, axis=1)) > 0.9)


def _unsigned(gravity: Floats, samples: Floats, in_counts: bool) -> tuple[float, float] | None:
    """The zero that the wearer's postures show, or else the middle of a converter's range."""
    middle = float(2 ** np.rint(np.log2(np.median(gravity))))
    rival = middle if in_counts else 0.0
    shown = _by_turning(gravity, rival) or _by_bouncing(gravity, samples, rival)
    if shown and not (in_counts and abs(shown - middle) < _SAME_ZERO_G * size_of(gravity - shown)):
        zero = float(f"{shown:.4g}")
    elif in_counts and (shown or not _is_diagonal(gravity - middle)):
        zero = middle
    else:
        return None
    low, usual, high = np.percentile(np.linalg.norm(gravity - zero, axis=1), [5, 50, 95])
    if high > _STEADY * low or not _COUNTS_PER_G[0] < usual / zero < _COUNTS_PER_G[1]:
        return None  # some of the offset is left
    return zero, round(float(usual), 1 if in_counts else 4)


def _by_turning(gravity: Floats, rival: float) -> float | None:
    """About the true zero, gravity has one size in every posture."""
    sums, squares = gravity.sum(axis=1), (gravity**2).sum(axis=1)
    if len(gravity) < 8 or not sums.std():
        return None
    zero = float(np.cov(sums, squares)[0, 1] / sums.var(ddof=1) / 2)
    sizes = np.linalg.norm(gravity - zero, axis=1)
    if sums.std() < max(_TURNED_G * sizes.mean(), 8 * sizes.std()):
        return None
    others = np.linalg.norm(gravity - rival, axis=1)
    return zero if others.std() > max(3 * sizes.std(), _UNEVEN * sizes.mean()) else None


def _by_bouncing(gravity: Floats, samples: Floats, rival: float) -> float | None:
    """Two axes that read alike are level, if the wearer bounces along the third."""
    usual = np.median(gravity, axis=0)
    upright = int(np.argmax(np.abs(usual - np.median(usual))))
    level = np.delete(usual, upright)
    zero = float(level.mean())
    per_g = abs(usual[upright] - zero)
    if len(gravity) < 2 or np.ptp(level) >= _LEVEL_G * per_g:
        return None
    powers, directions = np.linalg.eigh(np.cov(samples.T))
    along = abs(directions[upright, -1])
    if powers[-1] < (_MOVING_G * per_g) ** 2 or along < _ALIKE:
        return None
    other = usual - rival
    return zero if along * np.linalg.norm(other) > abs(other @ directions[:, -1]) else None
