"""Respiratory rate by other open packages, each given the same 30 s of PPG as we are."""

import math
import warnings
from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from bus.messages.records import Floats

CONSTANT_BPM = 17.0

Peer = Callable[[Floats, float], float]


def peers() -> dict[str, Peer]:
    """By label. Raises ImportError without the `peers` extra."""
    import heartpy
    import neurokit2

    def by_heartpy(ppg: Floats, rate_hz: float) -> float:
        pulse = heartpy.filter_signal(ppg, [0.7, 3.5], rate_hz, order=3, filtertype="bandpass")
        return 60 * float(heartpy.process(pulse, rate_hz)[1]["breathingrate"])

    def by_neurokit(ppg: Floats, rate_hz: float) -> float:
        rate = round(rate_hz)
        peaks = neurokit2.ppg_findpeaks(neurokit2.ppg_clean(ppg, rate), rate)["PPG_Peaks"]
        breathing = neurokit2.ecg_rsp(neurokit2.signal_rate(peaks, rate, len(ppg)), rate)
        return float(np.mean(neurokit2.rsp_rate(breathing, sampling_rate=rate)))

    return {
        f"HeartPy {version('heartpy')}": by_heartpy,
        f"NeuroKit2 {version('neurokit2')}": by_neurokit,
        f"Always {CONSTANT_BPM:g}": lambda _ppg, _rate_hz: CONSTANT_BPM,
    }


def answer(peer: Peer, ppg: Floats, rate_hz: float) -> float:
    """NaN where the package gives up, which it does with exceptions of many kinds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return peer(ppg, rate_hz)
        except Exception:
            return math.nan
