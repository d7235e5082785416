"""The few operations on arrays that kernels are written with.

Numba has numpy's too, but several of them take seconds each to compile.
"""

import math

import numpy as np

from nodes.kernels import Floats1, Floats2, Numbers, step, vectorised


@vectorised
def total(values: Numbers) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@vectorised
def dot(first: Numbers, second: Numbers) -> float:
    assert len(first) == len(second)
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@vectorised
def scale(values: Numbers, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@vectorised
def multiply(values: Numbers, factors: Numbers) -> None:
    assert len(values) == len(factors)
    for i in range(len(values)):
        values[i] *= factors[i]


@vectorised
def shift(values: Numbers, amount: float) -> None:
    for i in range(len(values)):
        values[i] += amount


@vectorised
def put(into: Numbers, values: Numbers) -> None:
    assert len(into) == len(values)
    for i in range(len(into)):
        into[i] = values[i]


@vectorised
def add_scaled(into: Numbers, factor: float, values: Numbers) -> None:
    assert len(into) == len(values)
    for i in range(len(into)):
        into[i] += factor * values[i]


@vectorised
def add_products(into: Numbers, first: Numbers, second: Numbers) -> None:
    assert len(into) == len(first) == len(second)
    for i in range(len(into)):
        into[i] += first[i] * second[i]


@vectorised
def mixed(weights: Numbers, rows: Numbers) -> Floats1:
    """The sum of the rows, each by its weight."""
    assert len(weights) == len(rows)
    result, fours = np.zeros(rows.shape[1]), len(rows) // 4
    for four in range(fours):  # at a time, which spares most of the reading and writing
        k = 4 * four
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(len(result)):
            result[i] += (
                a * rows[k, i] + b * rows[k + 1, i] + c * rows[k + 2, i] + d * rows[k + 3, i]
            )
    for k in range(4 * fours, len(rows)):
        add_scaled(result, weights[k], rows[k])
    return result


@vectorised
def correlated(values: Numbers, taps: Numbers) -> Floats1:
    """As `numpy.correlate`: the sum under the taps, wherever they all have a value."""
    assert len(taps) <= len(values)
    result, fours = np.zeros(len(values) - len(taps) + 1), len(taps) // 4
    for four in range(fours):
        part, k = values[4 * four :], 4 * four
        a, b, c, d = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        for i in range(len(result)):
            result[i] += a * part[i] + b * part[i + 1] + c * part[i + 2] + d * part[i + 3]
    for k in range(4 * fours, len(taps)):
        add_scaled(result, taps[k], values[k : k + len(result)])
    return result


@step
def power_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@step
def top_place(values: Numbers) -> int:
    """Of the first of the largest values."""
    place, top = 0, values[0]
    for i in range(1, len(values)):
        if values[i] > top:
            place, top = i, values[i]
    return place


@vectorised
def extent(values: Numbers) -> tuple[float, float]:
    """The least and the largest of the values that are not NaN."""
    low, high = math.inf, -math.inf
    for i in range(len(values)):
        low = values[i] if values[i] < low else low
        high = values[i] if values[i] > high else high
    return low, high


@vectorised
def changes(values: Floats1) -> tuple[float, float]:
    """The largest fall and the largest rise from one value to the next. NaN makes none."""
    fall = rise = 0.0
    for i in range(1, len(values)):
        change = values[i] - values[i - 1]
        fall, rise = -change if -change > fall else fall, change if change > rise else rise
    return fall, rise


@step
def push(recent: Floats1, value: float) -> None:
    """Add a value at the end. The oldest goes."""
    for i in range(1, len(recent)):
        recent[i - 1] = recent[i]
    recent[-1] = value


@step
def matched(form: Floats1, recent: Floats2) -> float:
    """The correlation of a form of length 1 with the sum of the `recent` ones, which it joins."""
    usual = np.zeros(len(form))
    for k in range(len(recent)):
        add_scaled(usual, 1.0, recent[k])
        put(recent[k], recent[k + 1] if k + 1 < len(recent) else form)
    return dot(usual, form) / math.sqrt(dot(usual, usual) + 1e-12)


@step
def on_parabola(values: Floats1, at: int, part: float) -> float:
    """The value this part of a sample after `at`."""
    left, middle, right = values[at - 1], values[at], values[at + 1]
    return float(middle + 0.5 * part * (right - left + part * (right + left - 2 * middle)))


@step
def interpolated(at: Floats1, places: Floats1, values: Floats1) -> Floats1:
    """As `numpy.interp`, for points that rise."""
    result, k = np.empty(len(at)), 0
    for i in range(len(at)):
        while k < len(places) and places[k] <= at[i]:
            k += 1
        if k == 0 or k == len(places):
            result[i] = values[max(k - 1, 0)]
        else:
            part = (at[i] - places[k - 1]) / (places[k] - places[k - 1])
            result[i] = values[k - 1] + part * (values[k] - values[k - 1])
    return result


@vectorised
def running_mean(values: Floats1, count: int) -> Floats1:
    """Of the `count` values around each one, mirrored at the ends."""
    length, before = len(values), count // 2
    assert 0 < count <= length
    result, held = np.empty(length), total(values[:before]) + total(values[: count - before])
    for i in range(length):
        result[i] = held / count
        going, coming = i - before, i + count - before
        going = going if going >= 0 else -1 - going
        coming = coming if coming < length else 2 * length - 1 - coming
        held += values[coming] - values[going]
    return result


@vectorised
def cholesky(gram: Floats2) -> Floats2:
    """The upper triangle R with R'R = `gram`, from the upper triangle of that. A term that the
    earlier ones explain gets zeros."""
    count = len(gram)
    assert gram.shape[1] == count
    factors, row = np.zeros((count, count)), np.empty(count)
    for i in range(count):
        for j in range(count):
            row[j] = gram[i, j]
        for k in range(i if row[i] else 0):
            share = factors[k, i]
            for j in range(count):
                row[j] -= share * factors[k, j]
        if row[i] > 0:
            inverse = 1 / math.sqrt(row[i])
            for j in range(i, count):
                factors[i, j] = row[j] * inverse
    return factors


@vectorised
def solved(factors: Floats2, target: Numbers) -> Floats1:
    """The weights of least squares, from the `cholesky` factors of its normal equations."""
    count = len(target)
    assert factors.shape[0] == factors.shape[1] == count
    rest, weights = np.empty(count), np.zeros(count)
    for i in range(count):
        rest[i] = target[i]
    for i in range(count):
        rest[i] = known = rest[i] / factors[i, i] if factors[i, i] else 0.0
        for j in range(i + 1, count):
            rest[j] -= known * factors[i, j]
    for i in range(count - 1, -1, -1):
        if factors[i, i]:
            weights[i] = (rest[i] - dot(factors[i], weights)) / factors[i, i]
    return weights
