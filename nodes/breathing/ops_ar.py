"""The `ops_ar` node."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from bus.errors import InputError
from bus.options import Options
from bus.records import Floats
from nodes.breathing import modulations
from nodes.breathing.estimator import Estimate, Estimator, Observation
from nodes.breathing.modulations import RATE_HZ, Modulations
from nodes.breathing.spectra import RATES_BPM, bases_for
from nodes.core import WindowCore
from nodes.frame import Frame, Window
from nodes.holes import has_gap
from nodes.pulse.beats import BeatSupply
from nodes.pulse.quality import Judge, Quality, QualitySettings, at_times, covers
from nodes.pulse.snr_check import QUALITY_NOTE

_SHORTEST_WINDOW_S = 15.0
_LOWEST_BPM, _HIGHEST_BPM = 4.5, 62.0  # 5 to 60, with room for the error
# The doubt at which a rate is as often within 2 a minute as not, and how fast that chance falls.
_EVEN_DOUBT, _STEEPNESS = 1.2, 1.3
_BOTH_DOUBT = 2.0  # the same doubt counts for more if a second sensor has not removed it
_NOISY_DB = 18.0  # below it noise adds doubt: artifacts can have a rhythm of their own
_CLEAN_DB, _CLEAN_SHARE = 10.0, 0.8  # what a pulse needs before its lack of rhythm means anything
_PPG_FAULTS = ("gap", "no_signal", "motion", "low_snr")


class OpsArSettings(Options):
    min_confidence: float = Field(
        0.4, ge=0, le=1, description="Rates with a lower `resp_confidence` are withheld"
    )


class OpsAr(WindowCore[OpsArSettings]):
    """Respiratory rate from OPS-fitted AR models of what breathing does to PPG and ECG beats.

    It writes `resp_rate_bpm`, `resp_status`, `resp_confidence` and `resp_source`. Where the PPG is
    unusable, a good ECG answers alone unless the wearer is moving. Without an `snr_check` before
    it, it applies that node's default limits itself.
    """

    Settings = OpsArSettings
    status_column = "resp_status"

    def start(self) -> None:
        self._supply = BeatSupply()
        self._judge = Judge(QualitySettings())
        self._estimator = Estimator()

    def __call__(self, frame: Frame) -> None:
        self._supply(frame)
        self.measure_all(frame.windows)

    def measure(self, window: Window) -> None:
        self.measure_all([window])

    def measure_all(self, windows: Sequence[Window]) -> None:
        """Consecutive windows together, which costs less than one by one."""
        if not windows:
            return
        length_s = round(windows[0].end_s - windows[0].start_s, 6)
        if length_s < _SHORTEST_WINDOW_S:
            raise InputError(
                f"The node 'ops_ar' needs windows of {_SHORTEST_WINDOW_S:g} s or more, and these "
                f"are {length_s:g} s. Raise window_s in the 'window' node before it."
            )
        bases = bases_for(round(length_s * RATE_HZ))
        usable = [(w, *found) for w in windows if (found := self._observe(w, bases.time_s))]
        estimates = self._estimator(bases, (seen for _, seen, _ in usable))
        for (window, seen, snr_db), estimate in zip(usable, estimates, strict=True):
            self._report(window, seen, estimate, snr_db)

    def _observe(self, window: Window, time_s: Floats) -> tuple[Observation, float | None] | None:
        """The modulations, with the SNR if they are the PPG's alone. Or else writes the reason."""
        quality: Quality = window.notes.get(QUALITY_NOTE) or self._judge(window)
        row, pulse, grid_s = window.row, quality.pulse, window.start_s + time_s
        reason = row.get("resp_status") if row.get("resp_status") in _PPG_FAULTS else pulse.reason
        row.update(resp_rate_bpm=None, resp_confidence=None, resp_source=None)
        ppg = None if reason else modulations.of_pulse(pulse, grid_s)
        ecg = _ecg_modulations(window, quality, grid_s)
        if not isinstance(ecg, str):
            return Observation(window.start_s, ppg, ecg), None
        if ppg:
            return Observation(window.start_s, ppg, None), pulse.snr_db
        row["resp_status"] = reason if window.raw_of("ppg") else ecg
        return None

    def _report(
        self, window: Window, seen: Observation, estimate: Estimate, snr_db: float | None
    ) -> None:
        row, both = window.row, len(seen.sources) > 1
        window.notes["resp_spectrum"] = (RATES_BPM, estimate.spectrum)
        confidence = _confidence(estimate.doubt * (_BOTH_DOUBT if both else 1), snr_db)
        in_range = _LOWEST_BPM <= estimate.rate_bpm <= _HIGHEST_BPM
        if estimate.rhythm == "present" and in_range and confidence >= self.settings.min_confidence:
            row.update(
                resp_rate_bpm=round(estimate.rate_bpm, 2),
                resp_status="ok",
                resp_confidence=confidence,
                resp_source="ppg+ecg" if both else "ppg" if seen.ppg else "ecg",
            )
            window.notes["resp_waveform"] = (RATE_HZ, estimate.waveform)
        elif estimate.rhythm == "absent" and _is_clean(seen, snr_db):
            row["resp_status"] = "no_rhythm"
        else:
            row["resp_status"] = "low_snr"


def _confidence(doubt: float, snr_db: float | None) -> float:
    """Roughly the chance of being within 2 a minute."""
    if snr_db is not None:
        doubt *= 1 + 10 ** ((_NOISY_DB - snr_db) / 10)
    return round(1 / (1 + math.pow(doubt / _EVEN_DOUBT, _STEEPNESS)), 2)


def _is_clean(seen: Observation, snr_db: float | None) -> bool:
    """Breathing can hide in noise or between few beats, so only here does its absence count."""
    covered = any(source.present.mean() >= _CLEAN_SHARE for source in seen.sources)
    return covered and (snr_db is None or snr_db >= _CLEAN_DB)


def _ecg_modulations(window: Window, quality: Quality, grid_s: Floats) -> Modulations | str:
    """What the ECG offers, or the reason why it offers nothing."""
    leads, beats = window.raw_of("ecg"), window.beats.get("ecg")
    if not leads or beats is None:
        return "no_signal"
    if all(map(has_gap, leads)):
        return "gap"
    if quality.moving:
        return "motion"
    usable = beats.clean & at_times(quality.still, beats, window)
    least_s = quality.min_usable * (window.end_s - window.start_s)
    if covers(beats.features["interval_s"][usable], least_s):
        return modulations.of_ecg(beats, usable, grid_s)
    if not quality.still.all():
        return "motion"
    return "no_signal" if all(np.ptp(lead.values) == 0 for lead in leads) else "low_snr"
