"""What breathing does to a moving wearer's ECG, as evenly sampled series without the steps."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from bus.records import Floats
from nodes.breathing.bands import SLOW_HZ, Bands
from nodes.breathing.effort.complexes import Complexes
from nodes.breathing.heartbeat import Heartbeat
from nodes.breathing.regression import fitted, harmonics, trends, without
from nodes.pulse.quality import median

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
_MUSCLE_HZ = 55.0
_ODD_SIZE, _SWING_S = 3.0, 0.6
_HOLE_S = 0.2  # around a hole, where filters ring


def of_beats(
    heart: Heartbeat, complexes: Complexes | None, grid_s: Floats, stride: Floats
) -> Floats:
    """Rows: the interval; then, from an ECG, the complex's size, twice, and its shape."""
    time_s = heart.time_s
    orders = min(_BEAT_ORDERS, len(time_s) // _BEATS_AN_ORDER)
    waves = np.concatenate(
        (
            trends(time_s, len(grid_s) / SLOW_HZ),
            harmonics(np.interp(time_s, grid_s, stride), max(orders, 2)),
        )
    )
    intervals = np.diff(time_s) / np.diff(heart.numbers)
    intervals = np.concatenate((intervals[:1], intervals))
    intervals -= median_filter(intervals, 21, mode="mirror")
    rows = _tamed(intervals[None], waves)
    if complexes is not None:
        shapes = _tamed((complexes.shapes - complexes.typical).T, waves)
        variances, directions = np.linalg.eigh(shapes @ shapes.T)
        # The size that is least disturbed by this window's noise: generalised least squares.
        inverse = directions / (variances + _WHITENING * variances.sum() + 1e-300)
        quiet = inverse @ (complexes.typical @ directions)
        views = np.vstack((complexes.typical, quiet, directions[:, -_SHAPES:].T))
        rows = np.concatenate((rows, views @ shapes))
    # Each beat is a pulse on the grid: lines between beats would invent what lies in a hole.
    apart = (time_s[:, None] - grid_s[_THINNING // 2 :: _THINNING]) / _SMOOTH_S
    return np.asarray(rows @ np.exp(-0.5 * np.minimum(apart * apart, 50)))


def _tamed(rows: Floats, waves: Floats) -> Floats:
    """Without the waves, and with odd beats cut down so that they do not bend the fit."""
    rest = without(rows, waves, _BEAT_RIDGE)
    for _ in range(2):
        energies = (rest * rest).sum(axis=0)
        most = (2 + 8 / len(rows)) * median(energies) + 1e-300
        rows = rows - rest * (1 - np.sqrt(most / np.maximum(energies, most)))
        rest = without(rows, waves, _BEAT_RIDGE)
    return rest


def of_lead(lead: Bands, heart: Heartbeat, grid_s: Floats, stride: Floats) -> Floats:
    """Rows: the baseline's slope; the muscles' noise; the roughness, size and timing of the steps'
    artifact; the size of the slow waves of a beat.

    These run on between the beats, so they tell a rate from its alias.
    """
    present = lead.present_at(grid_s, _HOLE_S)
    beat = heart.phase(grid_s)
    of_steps, of_heart = harmonics(stride, _WAVE_ORDERS), harmonics(beat, _WAVE_ORDERS)
    waves = np.concatenate((trends(grid_s, lead.length_s), of_steps, of_heart)) * present
    slow = lead.slow(*_JOLTS_HZ, grid_s, steep=True) * present
    weights = fitted(slow[None], waves)[0, -2 * len(of_steps) :]
    steps, beats = weights[: len(of_steps)] @ of_steps, weights[len(of_steps) :] @ of_heart
    rest = slow - steps - beats
    limit = _ODD_SIZE * median(np.abs(rest))
    rest = np.clip(rest, -limit, limit)
    rows = np.array(
        (
            np.gradient(lead.slow(0.05, 5.0, grid_s)),
            _muscles(lead, grid_s),
            np.abs(rest + steps),
            rest * steps,
            rest * np.gradient(steps),
            rest * beats,
        )
    )
    # A product of what is left of the beats with the steps holds their differences: the aliases.
    aliases = np.outer((1, 2, 3, 3, 4, 5), stride) - np.outer((1, 1, 1, 2, 2, 2), beat)
    waves = np.concatenate((waves, np.cos(aliases) * present, np.sin(aliases) * present))
    rows[1:] -= rows[1:, present].mean(axis=1, keepdims=True)
    rows = without(rows * present, waves)
    rows = gaussian_filter1d(rows, _SMOOTH_S * SLOW_HZ)[:, _THINNING // 2 :: _THINNING]
    # A loose electrode's swings must not outweigh the calm seconds around them.
    sizes = np.sqrt(gaussian_filter1d(rows * rows, _SWING_S * RATE_HZ))
    return np.asarray(rows / (np.maximum(sizes, np.median(sizes, axis=1, keepdims=True)) + 1e-300))


def _muscles(lead: Bands, grid_s: Floats) -> Floats:
    """The log of the energy above the complexes' band, where the breathing muscles show."""
    time_s, noise = lead.band(min(_MUSCLE_HZ, 0.36 * lead.rate_hz), lead.rate_hz, lead.rate_hz)
    energies = np.cumsum(noise * noise)
    before, after = np.interp(grid_s + np.array([[-1], [1]]) / SLOW_HZ, time_s, energies)
    return np.asarray(np.log(after - before + 1e-3 * energies[-1] / len(grid_s) + 1e-300))
