"""The `heart_rate` node."""

import numpy as np

from bus.options import Options
from nodes.core import Core
from nodes.frame import TICK_S, Frame, Signal
from nodes.heart.segments import RATE_HZ, WINDOW_S, segments


class HeartRate(Core[Options]):
    """Heart rate of 8-s windows every 2 s, into the `heart` table."""

    def start(self) -> None:
        self._held: dict[str, Signal] = {}

    def __call__(self, frame: Frame) -> None:
        for s in frame.raw_of("ppg"):
            old = self._held.get(s.channel.name)
            self._held[s.channel.name] = (
                old.between(frame.start_s - 8, frame.end_s).followed_by(s) if old else s
            )
        ends = range(max(int(frame.start_s) + TICK_S, WINDOW_S), int(frame.end_s) + 1, TICK_S)
        if not ends:
            return
        for end_s, ppg in zip(
            ends, segments(list(self._held.values()), ends[0], len(ends)), strict=True
        ):
            rate, status = None, "gap" if np.isnan(ppg).any() else "no_signal"
            power = (np.abs(np.fft.rfft(np.diff(np.nan_to_num(ppg)), 1500)) ** 2).sum(axis=0)[
                35:221
            ]
            if status != "gap" and power.any():
                power /= np.arange(35, 221) / RATE_HZ
                status = "ok" if power.max() > 8 * power.mean() else "low_snr"
                rate = 35.0 + int(power.argmax()) if status == "ok" else None
            frame.add_row(
                "heart",
                end_s,
                window_start_s=float(end_s - WINDOW_S),
                window_end_s=float(end_s),
                heart_rate_bpm=rate,
                heart_status=status,
                heart_source="ppg" if rate else None,
                heart_confidence=None,
            )
