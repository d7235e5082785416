"""The `chest_band` node."""

import numpy as np

from bus.options import Options
from nodes.core import WindowCore
from nodes.frame import Window


class ChestBand(WindowCore[Options]):
    """Breathing rate from a `resp` channel, into `band_rate_bpm` and `band_status`."""

    status_column = "band_status"

    def measure(self, window: Window) -> None:
        for signal in window.signals_of("resp")[:1]:
            values = signal.values
            if np.isnan(values).any() or np.ptp(values) == 0:
                window.row["band_status"] = "gap" if np.isnan(values).any() else "no_signal"
                return
            power = np.abs(np.fft.rfft(values - values.mean(), 4 * len(values)))
            rates = np.fft.rfftfreq(4 * len(values), 1 / signal.rate_hz) * 60
            rate = rates[(power * ((rates >= 4) & (rates <= 60))).argmax()]
            window.row.update(band_rate_bpm=round(float(rate), 1), band_status="ok")
