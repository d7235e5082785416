"""Locks the stride's phase onto the lines that the steps leave."""

import math

import numpy as np

from bus.messages.records import Floats
from nodes.kernels import Complexes2, Complexes3, Floats1, Floats2, Singles2, kernel, step
from nodes.kernels.arithmetic import correlated, power_of, put, total
from nodes.signals.bands import Singles
from nodes.signals.regression import harmonics

_BLOCK, _FOLLOW = 10, 13  # the phase is followed in blocks of so many samples, over so many blocks
_TRIANGLE = np.bartlett(2 * _FOLLOW + 1)[1::2]  # at the middle of each block
_SMOOTHER = _TRIANGLE / (_TRIANGLE.sum() * _BLOCK)  # from blocks' sums to a sample's mean


def lock(phase: Floats, rows: Singles, noises: Floats) -> list[float]:
    """Correct the phase in place, by how the lines drift against it. Returns each line's power.

    `noises` is the noise at each of the stride's first multiples.
    """
    powers: list[float] = _lock(
        phase, _phasors(harmonics(phase, len(noises)), rows), noises
    ).tolist()
    return powers


@kernel
def _phasors(waves: Singles2, rows: Singles2) -> Complexes3:
    """By line, row and block: the sum of the samples, turned back by the line's phase."""
    lines, blocks = len(waves) // 2, rows.shape[1] // _BLOCK
    phasors = np.empty((lines, len(rows), blocks), np.complex128)
    for line in range(lines):
        for k in range(len(rows)):
            for block in range(blocks):
                real = imaginary = 0.0
                for i in range(block * _BLOCK, (block + 1) * _BLOCK):
                    real += waves[line, i] * rows[k, i]
                    imaginary -= waves[lines + line, i] * rows[k, i]
                phasors[line, k, block] = complex(real, imaginary)
    return phasors


@kernel
def _lock(phase: Floats1, phasors: Complexes3, noises: Floats1) -> Floats1:
    slip, powers = np.zeros(phasors.shape[2]), np.empty(len(phasors))
    for _ in range(2):
        _follow_lines(slip, phasors, noises, powers)
    _add_by_sample(phase, slip)
    return powers


@step
def _follow_lines(slip: Floats1, phasors: Complexes3, noises: Floats1, powers: Floats1) -> None:
    """Add to each block's `slip` how far the lines have drifted by then, the clearer the more."""
    pull, trust, gained = np.zeros(len(slip)), np.zeros(len(slip)), 0.0
    for line in range(len(phasors)):
        turns, sizes = _drifts(_smoothed(phasors[line], slip, line + 1))
        usual, floor = total(sizes) / len(slip), noises[line]
        weight = (line + 1) * math.sqrt(usual / floor) / floor
        for block in range(1, len(slip)):
            pull[block] += weight * turns[block]
            trust[block] += weight * (line + 1) * (sizes[block] + 0.2 * usual)
        powers[line] = 2 * usual
    for block in range(1, len(slip)):
        gained += pull[block] / (trust[block] + 1e-300)
        slip[block] += gained


@step
def _add_by_sample(phase: Floats1, slip: Floats1) -> None:
    for i in range(len(phase)):
        place = min(max(i / _BLOCK - 0.5, 0.0), len(slip) - 1.0)
        block = min(int(place), len(slip) - 2)
        phase[i] += slip[block] + (place - block) * (slip[block + 1] - slip[block])


@step
def _smoothed(phasors: Complexes2, slip: Floats1, order: int) -> Floats2:
    """One line without its slip, by block: each row's real part, and then each one's imaginary."""
    (count, blocks), reach = phasors.shape, len(_SMOOTHER) // 2
    parts, lines = np.zeros((2 * count, blocks + 2 * reach)), np.zeros((2 * count, blocks))
    for block in range(blocks):
        back = complex(math.cos(order * slip[block]), -math.sin(order * slip[block]))
        for k in range(count):
            turned = phasors[k, block] * back
            parts[k, reach + block], parts[count + k, reach + block] = turned.real, turned.imag
    for k in range(2 * count):
        put(lines[k], correlated(parts[k], _SMOOTHER))
    return lines


@step
def _drifts(lines: Floats2) -> tuple[Floats1, Floats1]:
    """How a line turns into each block from the one before: over all rows, the imaginary part of
    that turn and its size."""
    count, blocks = len(lines) // 2, lines.shape[1]
    turns, sizes = np.zeros(blocks), np.zeros(blocks)
    for block in range(1, blocks):
        turn = 0j
        for k in range(count):
            now = complex(lines[k, block], lines[count + k, block])
            turn += now * complex(lines[k, block - 1], -lines[count + k, block - 1])
        turns[block], sizes[block] = turn.imag, math.sqrt(power_of(turn))
    return turns, sizes
