"""The `ops_ar` node."""

import numpy as np

from bus.options import Options
from nodes.breathing.ops import lag_gram, ops_fit
from nodes.core import WindowCore
from nodes.frame import Window
from nodes.pulse.beats import channel_beats, require_beats

_RATES = np.arange(5, 60.1, 0.25)
_WAVES = np.exp(-2j * np.pi * np.outer(np.arange(1, 15), _RATES / 60) * 0.375)


class OpsAr(WindowCore[Options]):
    """Respiratory rate from OPS-fitted AR models of the pulse's modulations."""

    status_column = "resp_status"

    def measure(self, window: Window) -> None:
        require_beats(window, "ops_ar")
        row = window.row
        if row.get("resp_status"):
            return
        beats = max(channel_beats(window).values(), key=lambda b: b.clean.sum(), default=None)
        if beats is None or beats.clean.sum() < 10:
            row["resp_status"] = "no_signal" if beats is None else "low_snr"
            return
        shape, time_s = beats.features["shape"][beats.clean], beats.time_s[beats.clean]
        columns = beats.features["interval_s"][beats.clean], shape[:, 11] - shape[:, 5], shape[:, 5]
        grid = np.arange(window.start_s, window.end_s, 0.375)
        series = np.array([np.interp(grid, time_s, c - c.mean()) for c in columns])
        power = 1 / np.abs(1 - ops_fit(lag_gram(series, 14)) @ _WAVES) ** 2
        power = (power / power.sum(axis=1, keepdims=True)).mean(axis=0)
        rate = float(_RATES[power.argmax()])
        confidence = round(float(power[np.abs(_RATES - rate) < 2].sum()), 2)
        row.update(resp_rate_bpm=rate, resp_status="ok", resp_confidence=confidence)
        row["resp_source"] = "ppg"
        window.notes["resp_waveform"] = (1 / 0.375, series[1] / (series[1].std() + 1e-300))
        window.notes["resp_spectrum"] = (_RATES, power)
