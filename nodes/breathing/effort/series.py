"""What breathing does to a moving wearer's ECG, as evenly sampled series without the steps."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from bus.records import Floats
from nodes.breathing.bands import SLOW_HZ, Bands, Singles
from nodes.breathing.effort.complexes import Complexes
from nodes.breathing.heartbeat import Heartbeat
from nodes.breathing.regression import fitted, harmonics, trends, waves_of, without
from nodes.medians import middles, running_median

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
_TINY = np.float32(1e-20)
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
        shapes = _tamed((complexes.shapes - complexes.typical).T, fit, waves)
        variances, directions = lapack.ssyevd(shapes @ shapes.T)[:2]
        # The size that is least disturbed by this window's noise: generalised least squares.
        inverse = directions / (variances + _WHITENING * variances.sum() + _TINY)
        quiet = inverse @ (complexes.typical @ directions)
        views = np.concatenate(([complexes.typical, quiet], directions[:, -_SHAPES:].T))
        rows = np.concatenate((rows, views @ shapes))
    # Each beat is a pulse on the grid: lines between beats would invent what lies in a hole.
    beats, points = (
        (each / _SMOOTH_S).astype(np.float32)
        for each in (time_s, grid_s[_THINNING // 2 :: _THINNING])
    )
    return np.asarray(rows @ np.exp(-0.5 * np.minimum((beats[:, None] - points) ** 2, 30)))


def _tamed(rows: Singles, fit: Singles, waves: Singles) -> Singles:
    """Without the waves, and with odd beats cut down so that they do not bend the fit."""
    rest = rows - rows @ fit @ waves
    for _ in range(2):
        energies = (rest * rest).sum(axis=0)
        most = (2 + 8 / len(rows)) * middles(energies) + _TINY
        rows = rows - rest * (1 - np.sqrt(most / np.maximum(energies, most)))
        rest = rows - rows @ fit @ waves
    return np.asarray(rest)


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
    if holed := not present.all():
        waves, slow = waves * present, slow * present
    weights = fitted(slow[None], waves[: 2 * count])[0]
    steps, beats = weights[:count] @ of_steps, weights[count:] @ of_heart
    rest = slow - steps - beats
    limit = _ODD_SIZE * middles(np.abs(rest))
    rest = np.minimum(np.maximum(rest, -limit), limit)
    baseline, muscles = _slope(lead.slow(0.05, 5.0)), _muscles(lead, len(grid_s))
    rows = np.array(
        (baseline, muscles, np.abs(rest + steps), rest * steps, rest * _slope(steps), rest * beats)
    )
    rows -= (rows @ (present / np.float32(np.count_nonzero(present) or 1)))[:, None]
    rows = without(rows * present if holed else rows, waves)
    rows = _smoothed(rows, _SMOOTH_S * SLOW_HZ, _THINNING)
    # A loose electrode's swings must not outweigh the calm seconds around them.
    sizes = np.sqrt(_smoothed(rows * rows, _SWING_S * RATE_HZ, 1))
    return np.asarray(rows / (np.maximum(sizes, middles(sizes)[:, None]) + _TINY))


def _slope(values: Singles) -> Singles:
    inner = values[2:] - values[:-2]
    return np.concatenate((inner[:1], inner, inner[-1:]))


def _muscles(lead: Bands, count: int) -> Singles:
    """The log of the energy above the complexes' band, where the breathing muscles show."""
    noise = lead.band(min(_MUSCLE_HZ, 0.36 * lead.rate_hz), lead.rate_hz, lead.rate_hz).values
    energies = np.add.reduceat(noise * noise, np.arange(count) * len(noise) // count)
    energies[1:] += energies[:-1].copy()
    return np.asarray(np.log(energies + (1e-3 * energies.sum() / count + _TINY)))


def _smoothed(rows: Singles, spread: float, step: int) -> Singles:
    """Every `step`th value under a Gaussian whose deviation is `spread` samples."""
    places, weights = _gaussian(rows.shape[1], spread, step)
    return rows.take(places, axis=1) @ weights


@lru_cache(maxsize=8)
def _gaussian(count: int, spread: float, step: int) -> tuple[np.ndarray, Singles]:
    reach = np.arange(-round(3 * spread), round(3 * spread) + 1)
    weights = np.exp(-0.5 * (reach / spread) ** 2)
    places = np.arange(step // 2, count, step)[:, None] + reach
    return places.clip(0, count - 1), (weights / weights.sum()).astype(np.float32)
