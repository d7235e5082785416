"""What breathing does to a moving wearer's ECG, as evenly sampled series without the steps."""

import math

import numpy as np
from scipy.linalg import lapack
from scipy.signal.windows import gaussian

from bus.messages.records import Floats
from nodes.breathing.effort.aligned_qrs import Complexes
from nodes.breathing.heartbeat import Heartbeat
from nodes.kernels import Floats1, Mask1, Singles1, Singles2, kernel, step
from nodes.kernels.arithmetic import add_scaled, correlated, dot, multiply, put, shift, total
from nodes.signals.bands import SLOW_HZ, Bands, Singles
from nodes.signals.medians import middle, running_median
from nodes.signals.regression import fitted, harmonics, trends, waves_of, without

RATE_HZ = 5
# Of each row of `of_beats` and then `of_lead`, by how well it shows breathing in most runners.
TRUST = np.array((1.0, 0.4, 0.4, 0.15, 0.3, 1.2, 0.5, 0.3, 0.4, 0.3, 0.25))
_THINNING = SLOW_HZ // RATE_HZ
_SMOOTH_S = 0.09  # of the Gaussian that brings everything to `RATE_HZ`

# A heel strike is sharp, and reaches the complexes with many multiples of the stride. Each one
# taken out costs two beats' worth of the window.
_BEAT_ORDERS, _BEATS_AN_ORDER, _BEAT_RIDGE = 6, 8, 0.05
_WAVE_ORDERS = 5
_SHAPES = 2  # principal components of the complexes
_WHITENING = 0.02  # of the shapes' whole variance, added to each component's before it is inverted
# The steps' artifact is read above breathing, whose product with the stride would be a false line.
_JOLTS_HZ = (1.7, 9.0)
_TINY = 1e-20
_MUSCLE_HZ = 55.0
_ODD_SIZE = 3.0  # times its median, to which what the beats and steps leave is cut
_SWING_S = 0.6  # over which a series' size is held down: shorter also flattens breaths
_HOLE_S = 0.2  # around a hole, where filters ring
# A product of what is left of the beats with the steps holds their differences: the aliases, as
# multiples of the stride's phase and the heart's.
_ALIASES = np.array(((1, -1), (2, -1), (3, -1), (3, -2), (4, -2), (5, -2)), np.float32)


def of_beats(
    heart: Heartbeat, complexes: Complexes | None, grid_s: Floats, stride: Floats
) -> Singles:
    """Rows: the interval; then, from an ECG, the complex's size, twice, and its shape."""
    time_s, numbers = heart
    orders = max(min(_BEAT_ORDERS, len(time_s) // _BEATS_AN_ORDER), 2)
    phase = np.interp(time_s, grid_s, stride)
    waves = np.concatenate((trends(time_s, len(grid_s) / SLOW_HZ), harmonics(phase, orders)))
    fit = fitted(np.eye(len(time_s), dtype=np.float32), waves, _BEAT_RIDGE)
    intervals = (time_s[1:] - time_s[:-1]) / (numbers[1:] - numbers[:-1])
    intervals = np.concatenate((intervals[:1], intervals))
    intervals -= running_median(intervals, 21)
    rows = _tamed(intervals[None].astype(np.float32), fit, waves)
    if complexes is not None:
        deviations = np.subtract(complexes.shapes.T, complexes.typical[:, None], order="C")
        shapes = _tamed(deviations.astype(np.float32), fit, waves)
        variances, directions = lapack.ssyevd(shapes @ shapes.T)[:2]
        rows = np.concatenate((rows, _views(complexes.typical, variances, directions.T) @ shapes))
    return rows @ _pulses(time_s, grid_s)


def _tamed(rows: Singles, fit: Singles, waves: Singles) -> Singles:
    """Without the waves, and with odd beats cut down so that they do not bend the fit."""
    for _ in range(2):
        _cut_odd_beats(rows, rows.dot(fit).dot(waves))
    return np.asarray(rows - rows.dot(fit).dot(waves))


@kernel
def _cut_odd_beats(rows: Singles2, explained: Singles2) -> None:
    count, beats = rows.shape
    energies = np.zeros(beats)
    for k in range(count):
        for beat in range(beats):
            energies[beat] += (rows[k, beat] - explained[k, beat]) ** 2
    most = (2 + 8 / count) * middle(energies) + _TINY
    for beat in range(beats):
        for k in range(count if energies[beat] > most else 0):
            rest = rows[k, beat] - explained[k, beat]
            rows[k, beat] -= rest * (1 - math.sqrt(most / energies[beat]))


@kernel
def _views(typical: Floats1, variances: Singles1, directions: Singles2) -> Singles2:
    """The typical complex; the size that this window's noise disturbs least, by generalised least
    squares; and the main directions."""
    views, quiet = np.empty((2 + _SHAPES, len(typical)), np.float32), np.zeros(len(typical))
    floor = _WHITENING * total(variances) + _TINY
    for k in range(len(variances)):
        add_scaled(quiet, dot(typical, directions[k]) / (variances[k] + floor), directions[k])
    put(views[0], typical)
    put(views[1], quiet)
    for k in range(_SHAPES):
        put(views[2 + k], directions[k - _SHAPES])
    return views


@kernel
def _pulses(time_s: Floats1, grid_s: Floats1) -> Singles2:
    """Each beat as a pulse at `RATE_HZ`: lines between beats would invent what lies in a hole."""
    points_s = grid_s[_THINNING // 2 :: _THINNING]
    pulses = np.zeros((len(time_s), len(points_s)), np.float32)
    for beat in range(len(time_s)):
        nearest = int((time_s[beat] - points_s[0]) * RATE_HZ + 0.5)
        for i in range(max(nearest - 3, 0), min(nearest + 4, len(points_s))):
            pulses[beat, i] = math.exp(-0.5 * ((time_s[beat] - points_s[i]) / _SMOOTH_S) ** 2)
    return pulses


def of_lead(lead: Bands, heart: Heartbeat, stride: Floats) -> Singles:
    """Rows: the baseline's slope; the muscles' noise; the roughness, size and timing of the steps'
    artifact; the size of the slow waves of a beat.

    These run on between the beats, so they tell a rate from its alias.
    """
    grid_s = lead.slow_grid_s
    present, beat = lead.present_at(grid_s, _HOLE_S), heart.phase(grid_s)
    of_steps, of_heart = harmonics(stride, _WAVE_ORDERS), harmonics(beat, _WAVE_ORDERS)
    aliases = waves_of(_ALIASES @ np.array((stride, beat), np.float32))
    waves = np.concatenate((of_steps, of_heart, trends(grid_s, lead.length_s), aliases))
    slow, count = lead.slow(*_JOLTS_HZ, steep=True), len(of_steps)
    if not present.all():
        waves, slow = waves * present, slow * present
    weights = fitted(slow[None], waves[: 2 * count])[0]
    steps, beats = weights[:count] @ of_steps, weights[count:] @ of_heart
    noise = lead.band(min(_MUSCLE_HZ, 0.36 * lead.rate_hz), lead.rate_hz, lead.rate_hz).values
    muscles = np.log(_energies(noise, len(grid_s)))
    rows = _rows(lead.slow(0.05, 5.0), muscles, slow, steps, beats, present)
    return _steadied(without(rows, waves))


@kernel
def _energies(noise: Singles1, count: int) -> Singles1:
    """Above the complexes' band, where the breathing muscles show: of each of `count` parts and
    the one before it."""
    energies, before = np.empty(count, np.float32), 0.0
    for k in range(count):
        first, own = k * len(noise) // count, 0.0
        for i in range(first, max((k + 1) * len(noise) // count, first + 1)):
            own += noise[i] ** 2
        energies[k], before = before + own, own
    shift(energies, 1e-3 * total(energies) / count + _TINY)
    return energies


@kernel
def _rows(
    baseline: Singles1,
    muscles: Singles1,
    slow: Singles1,
    steps: Singles1,
    beats: Singles1,
    present: Mask1,
) -> Singles2:
    """Those of `of_lead`, about their means, and zero in holes."""
    rows, rest = np.empty((6, len(slow)), np.float32), _rest(slow, steps, beats)
    for i in range(len(slow)):
        inner = min(max(i, 1), len(slow) - 2)
        slope, turn = baseline[inner + 1] - baseline[inner - 1], steps[inner + 1] - steps[inner - 1]
        roughness, size, timing = abs(rest[i] + steps[i]), rest[i] * steps[i], rest[i] * turn
        rows[0, i], rows[1, i], rows[2, i] = slope, muscles[i], roughness
        rows[3, i], rows[4, i], rows[5, i] = size, timing, rest[i] * beats[i]
    for k in range(len(rows)):
        _centre(rows[k], present)
    return rows


@step
def _rest(slow: Singles1, steps: Singles1, beats: Singles1) -> Floats1:
    """What the steps and beats leave, with odd sizes cut down."""
    rest, sizes = np.empty(len(slow)), np.empty(len(slow))
    for i in range(len(slow)):
        rest[i] = slow[i] - steps[i] - beats[i]
        sizes[i] = abs(rest[i])
    limit = _ODD_SIZE * middle(sizes)
    for i in range(len(slow)):
        rest[i] = min(max(rest[i], -limit), limit)
    return rest


@step
def _centre(row: Singles1, present: Mask1) -> None:
    multiply(row, present)
    shift(row, -total(row) / max(total(present), 1.0))
    multiply(row, present)


def _gaussian(spread: float) -> Floats:
    """Weights whose deviation is `spread` samples."""
    weights = gaussian(2 * round(3 * spread) + 1, spread)
    return np.asarray(weights / weights.sum())


_SMOOTHING, _SWINGS = _gaussian(_SMOOTH_S * SLOW_HZ), _gaussian(_SWING_S * RATE_HZ)


@kernel
def _steadied(rows: Singles2) -> Singles2:
    """At `RATE_HZ`. A loose electrode's swings must not outweigh the calm seconds around them."""
    count = len(range(_THINNING // 2, rows.shape[1], _THINNING))
    result, row = np.empty((len(rows), count), np.float32), np.empty(rows.shape[1])
    for k in range(len(rows)):
        put(row, rows[k])
        values = _smoothed(row, _SMOOTHING, _THINNING)
        squares = values.copy()
        multiply(squares, values)
        powers = _smoothed(squares, _SWINGS, 1)
        usual = middle(powers)
        for i in range(count):
            result[k, i] = values[i] / (math.sqrt(max(powers[i], usual)) + _TINY)
    return result


@step
def _smoothed(values: Floats1, weights: Floats1, every: int) -> Floats1:
    """One value in `every`, under the weights. Beyond the ends, the last values hold."""
    reach = len(weights) // 2
    padded = np.empty(len(values) + 2 * reach)
    for i in range(len(padded)):
        padded[i] = values[min(max(i - reach, 0), len(values) - 1)]
    return correlated(padded, weights)[every // 2 :: every].copy()
