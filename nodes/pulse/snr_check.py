"""The `snr_check` node."""

from nodes.core import WindowCore
from nodes.frame import Frame, Window
from nodes.pulse.beats import BeatSupply
from nodes.pulse.quality import Judge, QualitySettings

QUALITY_NOTE = "pulse_quality"


class SnrCheck(WindowCore[QualitySettings]):
    """Writes `snr_db`, and a reason into `resp_status` where no PPG channel can be used.

    `snr_db` is the energy of the window's typical beat against what it leaves unexplained. Beats
    that are misshapen, mistimed, clipped or taken while the accelerometer shows movement are set
    aside; the window fails only if too few are left.
    """

    Settings = QualitySettings
    status_column = "resp_status"

    def start(self) -> None:
        self._supply = BeatSupply()
        self._judge = Judge(self.settings)

    def __call__(self, frame: Frame) -> None:
        self._supply(frame)
        super().__call__(frame)

    def measure(self, window: Window) -> None:
        quality = window.notes[QUALITY_NOTE] = self._judge(window)
        window.row["snr_db"] = quality.pulse.snr_db
        if quality.pulse.reason:
            window.row["resp_status"] = quality.pulse.reason
