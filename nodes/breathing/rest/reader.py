"""Reads the windows in which no steps were found, and says how far to trust each rate."""

import math

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.answer import Answer
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.rest import modulations
from nodes.breathing.rest.alias import AliasTest, moves_baseline
from nodes.breathing.rest.estimator import Estimate, Estimator, Observation
from nodes.breathing.rest.modulations import RATE_HZ, Modulations
from nodes.breathing.rest.spectra import bases_for
from nodes.breathing.rest.torso import of_torso
from nodes.breathing.strap import strap_beats
from nodes.frame import Window
from nodes.pulse.quality import Quality, at_times, covers
from nodes.signals.holes import bridged, has_gap

# The doubt at which a rate is as often within 2 a minute as not, and how fast that chance falls.
_EVEN_DOUBT, _STEEPNESS = 1.2, 1.3
# The same doubt counts for more if a second sensor has not removed it, or if there is one series.
_DOUBTS: dict[tuple[str, ...], float] = {("ppg", "ecg"): 1.7, ("intervals",): 1.2, ("acc",): 1.3}
_NOISY_DB = 17.0  # below it noise adds doubt: artifacts can have a rhythm of their own
# Under three fast beats a breath may be steps and a swinging arm, and must be this much cleaner.
_CROWDED_DB = 13.0
# Doubt grows under this rate, and shrinks with this power of the share that artifacts have left.
_SLOW_BPM, _ABSENCE = 12.0, 2.5
# Intervals alone cannot tell slower breathing from blood-pressure waves, or from an alias.
_SLOWEST_OF_INTERVALS_BPM = 7.0
_SLOWEST_OF_ACC_BPM = 5.0  # nor an accelerometer from swaying
_SPARSE_S = 1.5  # beats further apart than this may miss ordinary breathing
_CLEAN_DB, _CLEAN_SHARE = 10.0, 0.8  # what a pulse needs before its lack of rhythm means anything
# Steps give the intervals a rhythm too. With no accelerometer, effort is likely from the first
# heart rate on, or from the second if that is this many times the wearer's slowest.
_EFFORT_BPM, _RAISED_BPM, _RAISED = 120.0, 90.0, 1.2
_FORGOTTEN_BPM_S = 1 / 300  # how fast that slowest rate is let go
_STRAP_SHARE = 0.75  # of a window that its ordinary beats must cover, the wearer being still
_PPG_FAULTS = ("gap", "no_signal", "motion", "low_snr")


class RestReader:
    def __init__(self) -> None:
        self._estimator = Estimator()
        self._alias = AliasTest()
        self._resting = (0.0, math.inf)  # a window's end, and the slowest heart rate up to it

    def __call__(self, window: Window, quality: Quality) -> Answer:
        bases = bases_for(round(round(window.end_s - window.start_s, 6) * RATE_HZ))
        sources, reason = self._sources(window, quality, window.start_s + bases.time_s)
        if not sources:
            return Answer(reason)
        seen = Observation(window.start_s, sources, tuple(source.name for source in sources))
        return self._answer(window, quality, seen, self._estimator(bases, seen))

    def _sources(
        self, window: Window, quality: Quality, grid_s: Floats
    ) -> tuple[tuple[Modulations, ...], str]:
        """What can be read, and why the best of the wearer's sensors cannot, if none can."""
        offers: list[Modulations | str] = []
        if window.raw_of("ppg"):
            status = window.row.get("resp_status")
            reason = status if status in _PPG_FAULTS else quality.pulse.reason
            offers.append(reason or modulations.of_pulse(quality.pulse, grid_s))
        if window.raw_of("ecg"):
            offers.append(_of_ecg(window, quality, grid_s))
        has_ecg = any(not isinstance(offer, str) and offer.name == "ecg" for offer in offers)
        if window.readings_of("beat_interval") and not has_ecg:
            offers.append(self._of_strap(window, quality, grid_s))
        if window.raw_of("acc"):
            offers.append(
                (of_torso(window, grid_s) or "no_signal") if quality.still.all() else "motion"
            )
        reason = offers[0] if offers and isinstance(offers[0], str) else "no_signal"
        return tuple(offer for offer in offers if not isinstance(offer, str)), reason

    def _of_strap(self, window: Window, quality: Quality, grid_s: Floats) -> Modulations | str:
        if not (beats := strap_beats(window)):
            return "no_signal"
        length_s, still = window.end_s - window.start_s, quality.still.all()
        if not covers(beats.interval_s, _STRAP_SHARE * length_s):
            return "low_snr" if still else "motion"
        heart_bpm, (then_s, slowest_bpm) = 60 / float(beats.interval_s.mean()), self._resting
        slowest_bpm = min(slowest_bpm + _FORGOTTEN_BPM_S * (window.end_s - then_s), heart_bpm)
        self._resting = (window.end_s, slowest_bpm)
        raised = heart_bpm > min(_EFFORT_BPM, max(_RAISED_BPM, _RAISED * slowest_bpm))
        if (
            quality.moving
            or quality.still.mean() < _STRAP_SHARE
            or (raised and not quality.measured)
        ):
            return "motion"
        return modulations.of_strap(beats, grid_s)

    def _answer(
        self, window: Window, quality: Quality, seen: Observation, estimate: Estimate
    ) -> Answer:
        spectrum = (RATES_BPM, estimate.spectrum)
        snr_db = quality.pulse.own_db if "ppg" in seen.names and "ecg" not in seen.names else None
        if estimate.rhythm != "present":
            absent = estimate.rhythm == "absent" and _is_clean(seen, snr_db)
            absent = absent and not moves_baseline(window, seen.sources)
            return Answer("no_rhythm" if absent else "low_snr", spectrum=spectrum)
        rate_bpm = self._alias(window, seen.sources, estimate.angles, estimate.rate_bpm)
        source, waveform = "+".join(seen.names), (RATE_HZ, estimate.waveform)
        confidence = _confidence(estimate, seen, snr_db)
        return Answer("low_snr", rate_bpm, confidence, source, waveform, spectrum)


def _confidence(estimate: Estimate, seen: Observation, snr_db: float | None) -> float:
    doubt = estimate.doubt * _DOUBTS.get(seen.names[:2], 1.0)
    slowness = max(_SLOW_BPM / max(estimate.rate_bpm, 1.0), 1.0)
    if seen.names == ("intervals",):
        if estimate.rate_bpm < _SLOWEST_OF_INTERVALS_BPM:
            return 0.0
        doubt *= slowness
    if seen.names == ("acc",) and estimate.rate_bpm < _SLOWEST_OF_ACC_BPM:
        return 0.0
    if snr_db is not None:
        crowded = 3 * estimate.rate_bpm > 60 / seen.sources[0].interval_s > _EFFORT_BPM
        doubt *= 1 + 10 ** ((_NOISY_DB + _CROWDED_DB * crowded - snr_db) / 10)
        if disturbed := seen.sources[0].disturbed:
            # Between artifacts the rhythm cannot but wax and wane, and slow rates are often drift.
            doubt *= slowness * (1 - disturbed) ** _ABSENCE
    return 1 / (1 + math.pow(doubt / _EVEN_DOUBT, _STEEPNESS))


def _is_clean(seen: Observation, snr_db: float | None) -> bool:
    """Breathing can hide in noise or between few beats, so only here does its absence count."""
    covered = any(
        s.present.mean() >= _CLEAN_SHARE and s.interval_s < _SPARSE_S
        for s in seen.sources
        if s.name in ("ppg", "ecg")
    )
    return covered and (snr_db is None or snr_db >= _CLEAN_DB)


def _of_ecg(window: Window, quality: Quality, grid_s: Floats) -> Modulations | str:
    """What the ECG offers, or the reason why it offers nothing."""
    leads, beats = window.raw_of("ecg"), window.beats.get("ecg")
    if beats is None:
        return "no_signal"
    if all(map(has_gap, leads)):
        return "gap"
    if quality.moving:
        return "motion"
    usable = beats.clean & at_times(quality.still, beats.time_s, window.start_s)
    least_s = quality.min_usable * (window.end_s - window.start_s)
    if covers(beats.features["interval_s"][usable], least_s):
        return modulations.of_ecg(beats, usable, grid_s)
    if not quality.still.all():
        return "motion"
    return "no_signal" if all(np.ptp(bridged(lead.values)) == 0 for lead in leads) else "low_snr"
