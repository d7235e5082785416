"""Which of a window's sensors can be read, and why the others cannot."""

import math

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rest.sources import modulations
from nodes.breathing.rest.sources.modulations import Modulations
from nodes.breathing.rest.sources.torso import of_torso
from nodes.breathing.strap import strap_beats
from nodes.frame import Window
from nodes.heart.rhythm import rhythm_of
from nodes.pulse.quality import Quality, at_times, covers
from nodes.signals.holes import bridged, has_gap
from nodes.signals.interval_marks import NORMAL, UNKNOWN
from nodes.signals.medians import median
from nodes.signals.states import PULSELESS, share_in

# Steps give the intervals a rhythm too. With no accelerometer, effort is likely from the first
# heart rate on, or from the second if that is this many times the wearer's slowest.
_EFFORT_BPM, _RAISED_BPM, _RAISED = 120.0, 90.0, 1.2
_FORGOTTEN_BPM_S = 1 / 300  # how fast that slowest rate is let go
_STRAP_SHARE = 0.75  # of a window that its ordinary beats must cover, the wearer being still
_UNEVEN = 0.25  # with this share of its intervals not normal, a heart has rhythms of its own
_TIMED = 0.9  # share of the beats
_BEATLESS = 0.5  # share of a window without a heartbeat, from which what is found are not beats
# What breathing does to a pulse drowns in noise under this SNR of its usable beats, and any hum in
# the noise takes its place. The beats themselves can still be counted.
_FAINT_DB = 13.0
_STEPS_DB = 22.0  # needed of a pulse as fast as steps, if no accelerometer rules them out
_PPG_FAULTS = ("gap", "no_signal", "motion", "low_snr")

Offer = Modulations | str  # or the reason why there is none


class Offers:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._resting = (0.0, math.inf)  # a window's end, and the slowest heart rate up to it

    def __call__(
        self, window: Window, quality: Quality, grid_s: Floats
    ) -> tuple[tuple[Modulations, ...], str]:
        """What can be read, and why the best of the wearer's sensors cannot, if none can."""
        offers: list[Offer] = []
        if window.raw_of("ppg"):
            offers.append(_of_pulse(window, quality, grid_s))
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

    def _of_strap(self, window: Window, quality: Quality, grid_s: Floats) -> Offer:
        if not (beats := strap_beats(window)):
            rhythm = rhythm_of(window, "device")
            return "irregular" if rhythm and rhythm.irregular else "no_signal"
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


def _of_pulse(window: Window, quality: Quality, grid_s: Floats) -> Offer:
    status = window.row.get("resp_status")
    if reason := status if status in _PPG_FAULTS else quality.pulse.reason:
        return str(reason)
    if share_in(window, "ppg", *PULSELESS) > _BEATLESS:
        return "no_signal"
    intervals_s = quality.pulse.interval_s
    may_be_steps = not quality.measured and median(intervals_s[intervals_s > 0]) < 60 / _EFFORT_BPM
    if quality.pulse.own_db < (_STEPS_DB if may_be_steps else _FAINT_DB):
        return "low_snr"
    return modulations.of_pulse(quality.pulse, grid_s, _is_uneven(window))


def _of_ecg(window: Window, quality: Quality, grid_s: Floats) -> Offer:
    leads, beats = window.raw_of("ecg"), window.beats.get("ecg")
    if beats is None or share_in(window, "ecg", "fibrillating", *PULSELESS) > _BEATLESS:
        return "no_signal"
    if all(map(has_gap, leads)):
        return "gap"
    if quality.moving:
        return "motion"
    usable = beats.clean & at_times(quality.still, beats.time_s, window.start_s)
    least_s = quality.min_usable * (window.end_s - window.start_s)
    if covers(beats.features["interval_s"][usable], least_s):
        return modulations.of_ecg(beats, usable, grid_s, _is_uneven(window))
    if not quality.still.all():
        return "motion"
    return "no_signal" if all(np.ptp(bridged(lead.values)) == 0 for lead in leads) else "low_snr"


def _is_uneven(window: Window) -> bool:
    """By the ECG where it times nearly every beat, since a pulse can hide an extra beat."""
    for source, least_share in (("ecg", _TIMED), ("ppg", 0.0), ("ecg", 0.0)):
        if rhythm := rhythm_of(window, source):
            known = np.count_nonzero(rhythm.marks != UNKNOWN)
            if known > least_share * len(rhythm.marks):
                return bool(np.count_nonzero(rhythm.marks == NORMAL) < (1 - _UNEVEN) * known)
    return False
