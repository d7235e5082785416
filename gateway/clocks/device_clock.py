"""One unbroken stretch of a device's clock, mapped to the host's timeline.

A packet can be late but never early, so the map is a straight line under the points
(device time, arrival - device time), not one through them. For each slope the best line touches
the lowest point, and with exponential delays its likelihood is (mean height above it) ** -n.
The slope used is the median of that likelihood times a prior: crystals are within tens of ppm,
but now and then a nominal rate is plain wrong.

A device that stamps or numbers its samples is believed. If its packets fall behind by more than
a crystal can explain, they lag, and the line runs on without them.
"""

import numpy as np

from bus.messages.records import NS, Floats
from gateway.devices.decoder import Timing

CRYSTAL = 50e-6  # the spread of slopes expected: smaller is steadier, but slower to see drift
MAX_POINTS = 256
# Each point is the earliest packet of a bucket of arrival time. Buckets double up to this length,
# so the line spans about 25 minutes: longer is steadier, shorter follows temperature better.
LAST_BUCKET_S = 6.4
MAX_SLOPE = 3.0  # a quarter of the nominal rate
# How far a device's time may outrun the host's, and the odds of a rate beyond a crystal's error.
# Faster than that is a backlog being emptied, and no evidence about the rate.
_LIMITS = {"clock": (-0.1, 1e-5), "counter": (-0.7, 1e-2), "count": (-0.7, 1e-2)}
WORST_CRYSTAL = 500e-6
WANDER = 20e-6  # of a crystal's rate, with temperature
# A counter that runs this much too slowly has a wrong nominal rate; less is a growing lag.
WRONG_RATE = 0.15
# Packets lag once none has come this near the line for this long. Nearer or sooner would starve
# the fit on a jittery link; further or later lets a lag bend the line.
ON_TIME_S, LAGGING_AFTER_S = 0.02, 3.0
# Evenly spread delays come near the line half as often as exponential ones with the same mean,
# so each point counts half.
_WEIGHT = 0.5
_STEPS = np.linspace(0, 1, 6, endpoint=False)


class DeviceClock:
    def __init__(self, device_ns: int, arrival_ns: int, timing: Timing, slope: float = 0.0) -> None:
        self.began_ns = arrival_ns
        self.slope = slope  # host seconds a device second, less 1
        self.racing = False  # data comes faster than any clock could explain
        self._origin_ns = device_ns
        self._expected = slope
        self._min_slope, self._odds = _LIMITS[timing]
        self._timing = timing
        self._on_time_s = 0.0  # the age at which a packet last came near the line
        self._points = [(0.0, 0.0)]
        self._bucket_s = 0.1
        self._bucket_end_s = self._bucket_s
        self._fit_due_s = 0.0
        self._offset_s = 0.0
        self._centre_s = 0.0
        self._offset_error_s = 0.5
        self.slope_error = CRYSTAL

    def host_ns(self, device_ns: int) -> int:
        elapsed_ns = device_ns - self._origin_ns
        return self.began_ns + elapsed_ns + round(self._offset_s * NS + self.slope * elapsed_ns)

    def lateness_s(self, device_ns: int, arrival_ns: int) -> float:
        return (arrival_ns - self.host_ns(device_ns)) / NS

    def uncertainty_s(self, device_ns: int) -> float:
        """About a 95 % bound on `host_ns`, leaving aside the link's shortest delay."""
        reach_s = abs((device_ns - self._origin_ns) / NS - self._centre_s)
        return self._offset_error_s + self.slope_error * reach_s

    def observe(self, device_ns: int, arrival_ns: int) -> None:
        """Learn from a packet whose last sample was taken at `device_ns`."""
        x = (device_ns - self._origin_ns) / NS
        age_s = (arrival_ns - self.began_ns) / NS
        point = (x, age_s - x)
        if self._timing != "count" and self._lags(self._height(point) - self._offset_s, age_s):
            return
        if age_s >= self._bucket_end_s:
            self._bucket_end_s = age_s + self._bucket_s
            self._points.append(point)
        elif self._height(point) < self._height(self._points[-1]):
            self._points[-1] = point
        if len(self._points) > MAX_POINTS:
            self._thin()
        self._offset_s = min(self._offset_s, self._height(point))
        if age_s >= self._fit_due_s:
            self._fit_due_s = age_s + min(max(0.2, age_s / 30), LAST_BUCKET_S)
            self._fit()

    def _lags(self, lateness_s: float, age_s: float) -> bool:
        excess_s = lateness_s - ON_TIME_S - self._offset_error_s
        if excess_s <= 0:
            self._on_time_s = age_s
        # The last term lets a line that was fitted too low be put right.
        drift = max(min(self.slope_error, WORST_CRYSTAL), WANDER) + 2 * max(-self.slope, 0)
        since_s = age_s - self._on_time_s
        return since_s > LAGGING_AFTER_S and excess_s > drift * since_s

    def _is_a_rate(self, slope: float) -> bool:
        """Whether this device's clock can have such a slope. If not, the link has caused it."""
        if self._timing == "clock":
            return abs(slope) <= WORST_CRYSTAL
        growing_lag = self._timing == "counter" and WORST_CRYSTAL < slope < WRONG_RATE
        return slope >= self._min_slope and not growing_lag

    def _height(self, point: tuple[float, float]) -> float:
        return point[1] - self.slope * point[0]

    def _thin(self) -> None:
        if self._bucket_s < LAST_BUCKET_S:
            self._bucket_s *= 2
            pairs = (self._points[at : at + 2] for at in range(0, len(self._points), 2))
            self._points = [min(pair, key=self._height) for pair in pairs]
        else:
            del self._points[0]

    def _fit(self) -> None:
        count = len(self._points)
        if count < 3:
            return
        centre_s, mean_s = np.mean(self._points, axis=0).tolist()
        x, y = _lower_hull(self._points)
        slopes = self._candidates(np.diff(y) / np.diff(x))
        floors = (y - slopes[:, None] * (x - centre_s)).min(axis=1)
        heights = mean_s - floors + 0.001  # no host stamps arrivals better than a millisecond
        surprise = np.abs(slopes - self._expected) / CRYSTAL
        prior = np.exp(-0.5 * np.minimum(surprise, 30) ** 2) + self._odds / (1 + surprise)
        evidence = _WEIGHT * (count - 2) * np.log(heights.min() / heights)
        likelihood = np.exp(np.maximum(evidence, -200))
        mass = np.cumsum(prior * likelihood * np.gradient(slopes))
        low, slope, high = slopes[mass.searchsorted(mass[-1] * np.array([0.025, 0.5, 0.975]))]
        self.racing = bool(slope < self._min_slope)
        is_a_rate = self._is_a_rate(slope)
        self.slope = float(slope) if is_a_rate else self._expected
        # Even the earliest packet was a little late.
        self._offset_s = float((y - self.slope * x).min() - heights.min() / (_WEIGHT * count + 5))
        self._centre_s = centre_s
        self._offset_error_s = (3 * float(heights.min()) / _WEIGHT + 0.5 / count) / count
        self.slope_error = float(high - low) / 2 if is_a_rate else 2 * CRYSTAL

    def _candidates(self, edges: Floats) -> Floats:
        """Slopes to weigh, dense where the prior or the likelihood bends."""
        around = CRYSTAL * np.array([-1000, -100, -10, -3, -1, 0, 1, 3, 10, 100, 1000])
        knots = np.concatenate((edges, self._expected + around, [-1, MAX_SLOPE]))
        knots = np.unique(knots.clip(-1, MAX_SLOPE))
        return (knots[:-1, None] + np.diff(knots)[:, None] * _STEPS).ravel()


def _lower_hull(points: list[tuple[float, float]]) -> tuple[Floats, Floats]:
    """The only points that a line from below can touch."""
    hull: list[tuple[float, float]] = []
    for x, y in sorted(points):
        if hull and x == hull[-1][0]:
            continue
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    xs, ys = np.array(hull).T
    return xs, ys
