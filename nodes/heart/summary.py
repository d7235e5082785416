"""The `heart_summary` node."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

from bus.messages.records import Row
from bus.plumbing.errors import InputError
from bus.plumbing.options import Options
from nodes.core import WindowCore
from nodes.frame import Frame, Readings, Window
from nodes.heart import device_rates
from nodes.heart.estimate import BEYOND
from nodes.signals.short_windows import WINDOW_S

_MIN_SHARE = 0.5  # of the short windows: with fewer, their mean would not stand for the long one
_LONGEST_WINDOW_S = 600
_END = itemgetter("window_end_s")


class HeartSummary(WindowCore[Options]):
    """The mean of the `heart` table's rates within each window, and their commonest source.

    If fewer than half of those rows have a rate, the window gets their commonest reason instead.
    A device that reports seldom gives its rate to any window that holds a report.
    """

    status_column = "heart_status"

    def start(self) -> None:
        self._rows: list[Row] = []
        self._reports: dict[str, Readings] = {}
        self._keep_s: float = _LONGEST_WINDOW_S

    def __call__(self, frame: Frame) -> None:
        if frame.end_s >= WINDOW_S and "heart" not in frame.rows:
            raise InputError(
                "The node 'heart_summary' needs heart rates. Put a 'heart_rate' node before it."
            )
        self._rows += frame.rows.get("heart", ())
        for new in frame.readings_of("heart_rate"):
            old = self._reports.get(new.channel.name)
            span = frame.start_s - self._keep_s - device_rates.FRESH_S, frame.end_s
            self._reports[new.channel.name] = old.between(*span).followed_by(new) if old else new
        super().__call__(frame)
        del self._rows[: bisect_left(self._rows, frame.end_s - self._keep_s, key=_END)]

    def measure(self, window: Window) -> None:
        self._keep_s = max(window.end_s - window.start_s, WINDOW_S)
        last = bisect_right(self._rows, window.end_s, key=_END)
        first = bisect_left(self._rows, window.start_s + WINDOW_S, key=_END)
        rows = self._rows[max(min(first, last - 1), 0) : last]
        good = [row for row in rows if row["heart_status"] == "ok"]
        status, rate_bpm, source = "ok", None, None
        if rows and rows[-1]["heart_status"] in BEYOND:
            # A mean of the rates before would hide it.
            status, source = rows[-1]["heart_status"], rows[-1]["heart_source"]
        elif good and len(good) >= _MIN_SHARE * len(rows):
            rate_bpm = sum(row["heart_rate_bpm"] for row in good) / len(good)
            source = _commonest([row["heart_source"] for row in good])
        else:
            reasons = [row["heart_status"] for row in rows if row["heart_status"] != "ok"]
            status = _commonest(reasons or ["gap"])
            for device in self._reports.values() if status not in BEYOND else ():
                found = device_rates.from_reports(device, window.start_s, window.end_s)
                if found.measured and device_rates.sparse(device, window.start_s, window.end_s):
                    status, rate_bpm, source, _ = found
        window.row.update(
            heart_rate_bpm=rate_bpm and round(rate_bpm, 2), heart_status=status, heart_source=source
        )


def _commonest(words: list[str]) -> str:
    return max(dict.fromkeys(words), key=words.count)
