"""Host times for a strap's beat intervals, which come about once a second with no time or count.

Each beat follows the last by its interval. The chain as a whole is drawn to where its earliest
packets put it, since a beat cannot be reported before it happens.
"""

from collections import deque

import numpy as np

from bus.messages.records import NS, Block
from gateway.devices.decoder import BEAT_INTERVAL

MAX_SLEW = 0.01  # the share by which the time between two stamps may differ from their interval
REPORT_S = 1.0  # a beat waits at most this long for its packet
SLACK_S = 0.3  # for the link's delay; less would break the chain when nothing was lost
SHORTEST_INTERVAL_NS = NS // 6
# The chain is kept this far before its earliest packets. With less, a still earlier packet would
# often cut a step short; more is an error of its own.
LEAD_NS = NS // 6


class BeatClock:
    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks
        self._last_ns = 0
        self._heard_ns = self._arrival_ns = 0
        self._lags_ns: deque[int] = deque(maxlen=20)  # empty while there is no chain
        self._doubted: list[float] = []
        self._doubted_ns = 0

    def add(self, intervals_ms: list[float], arrival_ns: int, delay_ns: int = 0) -> None:
        """`delay_ns` is how late the device's stamped packets come, if they lag."""
        sent_ns = arrival_ns - delay_ns - LEAD_NS
        if not self._doubted:
            self._doubted_ns = sent_ns
        self._doubted += intervals_ms
        self._heard_ns, self._arrival_ns = sent_ns, arrival_ns
        lag_ns = sent_ns - self._last_ns - round(sum(self._doubted) * 1e6)
        longest_s = min(max(intervals_ms) / 1000, REPORT_S) + SLACK_S
        if self._lags_ns and delay_ns and lag_ns <= (longest_s + SLACK_S) * NS:
            self._extend(0)  # the delay is known too roughly to steer by
        elif self._lags_ns and lag_ns <= longest_s * NS:
            self._lags_ns.append(lag_ns)
            # A few packets show that the chain is too late, but only many that it is too early.
            lowest_ns = min(self._lags_ns)
            settled = len(self._lags_ns) == self._lags_ns.maxlen
            self._extend(lowest_ns if settled or lowest_ns < 0 else 0)
        elif not self._lags_ns or sent_ns - self._doubted_ns > REPORT_S * NS / 2:
            self.flush()  # no burst has caught up, so beats were lost

    def flush(self) -> None:
        """Begin a new chain with whatever is waiting."""
        if self._doubted:
            lag_ns = round(min(self._doubted[-1] / 1000, REPORT_S) * NS / 2)
            start_ns = self._heard_ns - lag_ns - round(sum(self._doubted) * 1e6)
            self._last_ns = max(start_ns, self._last_ns)
            self._lags_ns.clear()
            self._lags_ns.append(lag_ns)
            self._extend(0)

    def disconnect(self) -> None:
        self.flush()
        self._lags_ns.clear()

    def promise_ns(self, now_ns: int, reached_ns: int) -> int:
        """The link has delivered all that was sent before `reached_ns`."""
        if not self._lags_ns or reached_ns - self._heard_ns > 3 * REPORT_S * NS:
            return now_ns
        soonest_ns = self._last_ns + SHORTEST_INTERVAL_NS
        # Any beat from before the last packet would have been in it.
        known_ns = self._heard_ns - round(SLACK_S * NS) - max(min(self._lags_ns), 0)
        settled = len(self._lags_ns) == self._lags_ns.maxlen and not self._doubted
        settled &= self._heard_ns == self._arrival_ns - LEAD_NS  # a delay is known only roughly
        return max(soonest_ns, known_ns) if settled else soonest_ns

    def _extend(self, error_ns: int) -> None:
        values = np.array(self._doubted, dtype=np.float64)
        total_ns = values.sum() * 1e6
        stretch = min(max(error_ns / total_ns, -MAX_SLEW), MAX_SLEW)
        room_ns = self._arrival_ns - self._last_ns
        if total_ns * (1 + stretch) > room_ns:  # no beat comes after its packet
            stretch = max(room_ns / total_ns, 0.001) - 1
        times = self._last_ns + np.rint(values.cumsum() * 1e6 * (1 + stretch)).astype(np.int64)
        shift_ns = round(stretch * total_ns)
        self._lags_ns = deque((lag - shift_ns for lag in self._lags_ns), self._lags_ns.maxlen)
        self._blocks.append(Block(BEAT_INTERVAL, times, values))
        self._last_ns, self._doubted = int(times[-1]), []
