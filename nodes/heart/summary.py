"""The `heart_summary` node."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

from bus.errors import InputError
from bus.options import Options
from bus.records import Row
from nodes.core import WindowCore
from nodes.frame import Frame, Window
from nodes.heart.segments import WINDOW_S

_MIN_SHARE = 0.5  # of the short windows: with fewer, their mean would not stand for the long one
_LONGEST_WINDOW_S = 600
_END = itemgetter("window_end_s")


class HeartSummary(WindowCore[Options]):
    """The mean of the `heart` table's rates within each window, and their commonest source.

    If fewer than half of those rows have a rate, the window gets their commonest reason instead.
    """

    status_column = "heart_status"

    def start(self) -> None:
        self._rows: list[Row] = []
        self._keep_s: float = _LONGEST_WINDOW_S

    def __call__(self, frame: Frame) -> None:
        if frame.end_s >= WINDOW_S and "heart" not in frame.rows:
            raise InputError(
                "The node 'heart_summary' needs heart rates. Put a 'heart_rate' node before it."
            )
        self._rows += frame.rows.get("heart", ())
        super().__call__(frame)
        del self._rows[: bisect_left(self._rows, frame.end_s - self._keep_s, key=_END)]

    def measure(self, window: Window) -> None:
        self._keep_s = max(window.end_s - window.start_s, WINDOW_S)
        last = bisect_right(self._rows, window.end_s, key=_END)
        first = bisect_left(self._rows, window.start_s + WINDOW_S, key=_END)
        rows = self._rows[max(min(first, last - 1), 0) : last]
        good = [row for row in rows if row["heart_status"] == "ok"]
        if good and len(good) >= _MIN_SHARE * len(rows):
            window.row.update(
                heart_rate_bpm=round(sum(row["heart_rate_bpm"] for row in good) / len(good), 2),
                heart_status="ok",
                heart_source=_commonest([row["heart_source"] for row in good]),
            )
        else:
            reasons = [row["heart_status"] for row in rows if row["heart_status"] != "ok"]
            status = _commonest(reasons or ["gap"])
            window.row.update(heart_rate_bpm=None, heart_status=status, heart_source=None)


def _commonest(words: list[str]) -> str:
    return max(dict.fromkeys(words), key=words.count)
