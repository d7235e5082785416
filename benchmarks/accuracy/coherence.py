"""Coherence between breathing and PPG, within one person and between two."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import SETS, Record
from nodes.frame import Signal
from nodes.papers.coherence import COHERENT, CoherenceSettings, spectra_of
from nodes.papers.stretch import fault, resampled

STRETCH_S = 60
_SETTINGS = CoherenceSettings()


def _stretches(record: Record) -> dict[int, tuple[float, Signal, Signal]]:
    """By start: the marked rate, breathing and PPG, at the model's rate."""

    def lowered(signal: Signal) -> Signal:
        values, rate_hz = resampled(signal.values, signal.rate_hz, _SETTINGS.rate_hz)
        return replace(signal, rate_hz=rate_hz, index=0, values=values)

    found = {}
    for start_s in range(0, int(record.recording.duration_s) - STRETCH_S + 1, STRETCH_S):
        rate_bpm = record.marks.rate_bpm(start_s, start_s + STRETCH_S)
        resp, ppg = (
            record.signals[n].between(start_s, start_s + STRETCH_S) for n in ("resp", "ppg")
        )
        if rate_bpm is not None and not (fault(resp) or fault(ppg)):
            found[start_s] = (rate_bpm, lowered(resp), lowered(ppg))
    return found


def _coherent(rate_bpm: float, resp: Signal, ppg: Signal) -> tuple[bool, bool]:
    """At the marked rate, and at the peak that `breathline coherence` reports."""
    spectra = spectra_of(resp, ppg, _SETTINGS.rate_hz, _SETTINGS.order)
    marked = np.interp(rate_bpm / 60, spectra.frequency_hz, spectra.coherence)
    peak = spectra.breathing_peak(_SETTINGS.low_bpm, _SETTINGS.high_bpm)
    return bool(marked > COHERENT), peak is not None and bool(spectra.coherence[peak] > COHERENT)


class Coherences:
    def __init__(self) -> None:
        self.own: dict[str, list[tuple[bool, bool]]] = defaultdict(list)
        self.crossed: dict[str, list[tuple[bool, bool]]] = defaultdict(list)
        self._earlier: dict[tuple[str, int], list[tuple[float, Signal]]] = defaultdict(list)

    def add(self, data_set: str, record: Record) -> None:
        for start_s, (rate_bpm, resp, ppg) in _stretches(record).items():
            others = self._earlier[data_set, start_s]
            self.own[data_set].append(_coherent(rate_bpm, resp, ppg))
            self.crossed[data_set] += [_coherent(*other, ppg) for other in others]
            others.append((rate_bpm, resp))

    def text(self) -> str:
        def share(found: list[tuple[bool, bool]], where: int) -> str:
            return f"{100 * np.mean(found, axis=0)[where]:.0f} % of {len(found)}" if found else "–"

        rows = [
            [whose, place, *(share(found[name], where) for name in SETS)]
            for where, place in enumerate(("The marked rate", "The channel's peak"))
            for whose, found in (("The same record", self.own), ("Another record", self.crossed))
        ]
        return table(["Breathing of", "Read at", *SETS.values()], rows)
