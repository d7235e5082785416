"""The zero and the scale of an accelerometer whose file names no unit, found from gravity."""

from collections.abc import Sequence

import numpy as np

from bus.records import Floats

_MEAN_S = 2  # over this long, steps cancel and gravity is left
_STANDARD = (9.80665, 1000.0)  # one g in m/s2 and in mg
_ALIKE = np.cos(np.radians(22))  # three axes that share an offset point near the diagonal
_STEADY = 1.5  # by which gravity may seem to vary as the wearer turns, if the zero is right
_COUNTS_PER_G = (0.01, 0.7)  # of half the converter's range: from 100 g down to 1.5 g


def gravity_in(axes: Sequence[Floats], rate_hz: float) -> Floats:
    """The mean of each few seconds: a row for each, and a column for each axis."""
    count = min(map(len, axes))
    samples = np.column_stack([axis[:count] for axis in axes])
    samples = samples[np.isfinite(samples).all(axis=1) & samples.any(axis=1)]
    if not len(samples):
        return np.zeros((1, len(axes)))
    size = int(np.clip(_MEAN_S * rate_hz, 1, len(samples)))
    pieces = samples[: len(samples) // size * size].reshape(-1, size, len(axes))
    return np.asarray(pieces.mean(axis=1))


def size_of(gravity: Floats) -> float:
    return float(np.median(np.linalg.norm(gravity, axis=1)))


def zero_and_scale(axes: Sequence[Floats], rate_hz: float) -> tuple[float, float] | None:
    """The value at 0 g and the step to 1 g. None if they cannot be found."""
    gravity = gravity_in(axes, rate_hz)
    size, values = size_of(gravity), np.concatenate(axes)
    values = values[np.isfinite(values)]
    if not size:
        return 0.0, 1.0
    standard = next((one for one in (1.0, *_STANDARD) if 0.7 < size / one < 1.4), None)
    if len(axes) == 3 and values.min() >= 0 and _is_diagonal(gravity):
        if size < 30:  # in units and standing on a corner, or else in volts about some bias
            return (0.0, standard) if standard and abs(size / standard - 1) < 0.1 else None
        return _unsigned(gravity)
    if size < 3 and np.median(np.abs(values)) < 3:
        return 0.0, 1.0
    if size < 0.5 * np.median(np.abs(values)):
        return None  # gravity has been filtered out
    if len(axes) < 3 and not (standard == _STANDARD[0] or values.min() < 0 < (standard or 0)):
        return None
    return 0.0, standard or round(size, 1)


def _is_diagonal(gravity: Floats) -> bool:
    along = np.abs(gravity.sum(axis=1)) / np.sqrt(3)
    return bool(np.mean(along > _ALIKE * np.linalg.norm(gravity, axis=1)) > 0.9)


def _unsigned(gravity: Floats) -> tuple[float, float] | None:
    """A converter's zero is the middle of its range, which is a power of two."""
    zero = float(2 ** np.rint(np.log2(np.median(gravity))))
    sizes = np.linalg.norm(gravity - zero, axis=1)
    low, usual, high = np.percentile(sizes, [5, 50, 95])
    if _is_diagonal(gravity - zero) or high > _STEADY * low:
        return None  # some of the offset is left
    return (zero, round(usual, 1)) if _COUNTS_PER_G[0] < usual / zero < _COUNTS_PER_G[1] else None
