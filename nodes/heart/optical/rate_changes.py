"""How a heart rate may change from one window to the next, for the models that follow it."""

import numpy as np

from bus.messages.records import Floats

_SURGE_SHARE, _SURGE_BPM, _SURGE_SPREAD_BPM = 0.06, 5.0, 8.0  # effort raises a rate quickly


def bell(away: Floats, width: float) -> Floats:
    return np.exp(-0.5 * (away / width) ** 2)


def transitions(rates_bpm: Floats, drift_bpm: float, jump_share: float) -> Floats:
    """The chance of going from each rate to each: by a drift, a surge, or a jump to anywhere."""
    change = rates_bpm - rates_bpm[:, None]
    surge = bell(change - _SURGE_BPM, _SURGE_SPREAD_BPM) / _SURGE_SPREAD_BPM
    moves = bell(change, drift_bpm) / drift_bpm + _SURGE_SHARE * surge
    chances: Floats = moves / moves.sum(axis=1, keepdims=True) + jump_share / len(rates_bpm)
    return chances
