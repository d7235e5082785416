"""The `ops_ar` node."""

import math

from pydantic import Field

from bus.plumbing.errors import InputError
from bus.plumbing.options import Options
from nodes.breathing.answer import Answer
from nodes.breathing.effort.reader import EffortReader
from nodes.breathing.rest.reader import RestReader
from nodes.core import WindowCore
from nodes.frame import Frame, Window
from nodes.pulse.beats import BeatSupply
from nodes.pulse.quality import Judge, Quality, QualitySettings
from nodes.pulse.snr_check import QUALITY_NOTE

_SHORTEST_WINDOW_S = 15.0


def check_length(window_s: float) -> None:
    if round(window_s, 6) < _SHORTEST_WINDOW_S:
        raise InputError(
            f"The node 'ops_ar' needs windows of {_SHORTEST_WINDOW_S:g} s or more, and these "
            f"are {window_s:g} s. Raise window_s in the 'window' node before it."
        )


class OpsArSettings(Options):
    min_confidence: float = Field(
        0.4, ge=0, le=1, description="Rates with a lower `resp_confidence` are withheld"
    )


class OpsAr(WindowCore[OpsArSettings]):
    """Respiratory rate from what breathing does to the PPG, the ECG, a strap's beat intervals and
    a torso's tilt; in walking and running from the ECG, with the steps taken out.

    It writes `resp_rate_bpm`, `resp_status`, `resp_confidence` and `resp_source`. Without an
    `snr_check` before it, it applies that node's default limits itself.
    """

    Settings = OpsArSettings
    status_column = "resp_status"

    def start(self) -> None:
        self._supply = BeatSupply()
        self._judge = Judge(QualitySettings())
        self._effort, self._rest = EffortReader(), RestReader()

    def __call__(self, frame: Frame) -> None:
        self._supply(frame)
        super().__call__(frame)

    def measure(self, window: Window) -> None:
        check_length(window.end_s - window.start_s)
        quality: Quality = window.notes.get(QUALITY_NOTE) or self._judge(window)
        answer = self._effort(window, quality) or self._rest(window, quality)
        if math.isnan((answer.rate_bpm or 0.0) + answer.confidence):  # it would stay in the readers
            self._effort, self._rest, answer = EffortReader(), RestReader(), Answer("low_snr")
        self._write(window, answer)

    def _write(self, window: Window, answer: Answer) -> None:
        if answer.spectrum is not None:
            window.notes["resp_spectrum"] = answer.spectrum
        status, rate_bpm = answer.outcome(self.settings.min_confidence)
        window.row.update(
            resp_rate_bpm=rate_bpm,
            resp_status=status,
            resp_confidence=rate_bpm and round(answer.confidence, 2),
            resp_source=rate_bpm and answer.source,
        )
        if rate_bpm:
            window.notes["resp_waveform"] = answer.waveform
