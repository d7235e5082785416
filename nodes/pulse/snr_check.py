"""The `snr_check` node."""

import numpy as np

from bus.options import Options
from nodes.core import WindowCore
from nodes.frame import Window
from nodes.pulse.beats import channel_beats, require_beats


class SnrCheck(WindowCore[Options]):
    """Writes `snr_db`, and a reason into `resp_status` where the PPG cannot be used."""

    status_column = "resp_status"

    def measure(self, window: Window) -> None:
        require_beats(window, "snr_check")
        raw = window.raw_of("ppg")
        reason, best = None, -20.0
        if not raw or all(np.isnan(s.values).all() or np.ptp(s.values) == 0 for s in raw):
            window.row["resp_status"] = "no_signal"
            return
        for beats in channel_beats(window).values():
            if len(beats.time_s) > 5:
                shapes = beats.features["shape"][:, 3:18]
                shapes = shapes - shapes.mean(axis=1, keepdims=True)
                shapes /= shapes.std(axis=1, keepdims=True) + 1e-300
                typical = shapes.mean(axis=0)
                best = max(best, 10 * np.log10(typical.var() / ((shapes - typical).var() + 1e-6)))
        window.row["snr_db"] = round(float(best), 1)
        if all(np.isnan(s.values).any() for s in raw):
            reason = "gap"
        elif best < 5:
            reason = "low_snr"
        if reason:
            window.row["resp_status"] = reason
