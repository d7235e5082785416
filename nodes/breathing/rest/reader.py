"""Reads the windows in which no steps were found."""

from nodes.breathing.answer import Answer
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.rest.alias import AliasTest, moves_baseline
from nodes.breathing.rest.confidence import confidence
from nodes.breathing.rest.estimator import Estimate, Estimator
from nodes.breathing.rest.sources.modulations import RATE_HZ, SOURCES, Modulations
from nodes.breathing.rest.sources.offers import Offers
from nodes.breathing.rest.spectra import bases_for
from nodes.frame import Window
from nodes.pulse.quality import Quality

_SPARSE_S = 1.5  # beats further apart than this may miss ordinary breathing
_CLEAN_SHARE = 0.8  # of a window that beats must cover, before their lack of rhythm means anything


class RestReader:
    def __init__(self) -> None:
        self._offers = Offers()
        self._estimator = Estimator()
        self._alias = AliasTest()

    def __call__(self, window: Window, quality: Quality) -> Answer:
        bases = bases_for(round(round(window.end_s - window.start_s, 6) * RATE_HZ))
        sources, reason = self._offers(window, quality, window.start_s + bases.time_s)
        if not sources:
            return Answer(reason)
        estimate = self._estimator(bases, window.start_s, sources)
        return self._answer(window, quality, sources, estimate)

    def _answer(
        self, window: Window, quality: Quality, sources: tuple[Modulations, ...], estimate: Estimate
    ) -> Answer:
        spectrum, names = (RATES_BPM, estimate.spectrum), [source.name for source in sources]
        withheld = Answer("low_snr", spectrum=spectrum)
        if estimate.rhythm == "absent" and _is_clean(sources):
            return (
                withheld
                if moves_baseline(window, sources)
                else withheld._replace(reason="no_rhythm")
            )
        slowest_bpm = min(SOURCES[name].slowest_bpm for name in names)
        too_slow = max(estimate.rate_bpm - estimate.spread_bpm, 0) < slowest_bpm
        if estimate.rhythm != "present" or estimate.rivalled or too_slow:
            return withheld
        if (rate_bpm := self._alias(window, sources, estimate.angles, estimate.rate_bpm)) is None:
            return withheld
        artifacts = min(source.disturbed for source in sources) * quality.measured
        sure = confidence(estimate, rate_bpm, sources[0].heart_bpm or 0.0, artifacts)
        waveform = (RATE_HZ, estimate.waveform)
        return Answer("low_snr", rate_bpm, sure, "+".join(names), waveform, spectrum)


def _is_clean(sources: tuple[Modulations, ...]) -> bool:
    """Breathing can hide among artifacts or few beats, so only here does its absence count."""
    return any(
        s.present.mean() >= _CLEAN_SHARE and s.interval_s < _SPARSE_S
        for s in sources
        if SOURCES[s.name].waveform
    )
