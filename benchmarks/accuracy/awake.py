"""Breathing of awake people, half of whom were held out, and how honest its confidence is."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.accuracy import field
from benchmarks.accuracy.field import Scored
from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.peers import answer, peers
from benchmarks.accuracy.records import headers, records
from pipeline.evaluation.rates import WINDOW_S, reference_rates
from storage.recording import Recording

BANDS = (0.4, 0.6, 0.8, 0.9, 1.01)
_PERSON = slice(5)  # of a record's name
_CONFIDENT = {
    "bidmc": ("ppg",),
    "capnobase": ("ppg",),
    "marsh": ("ppg",),
    "wesad": ("ppg", "acc"),
    "drivedb": ("ecg",),
}


def scanner(data: Path, change: field.Change) -> list[Scored]:
    """People go alternately into half 0, which was tuned on, and half 1."""
    found = headers(data, "scanner")
    people = sorted({header.stem[_PERSON] for header in found})
    return [
        window._replace(half=people.index(header.stem[_PERSON]) % 2)
        for header in found
        for window in field.scored_record(header, change)
    ]


def as_strap(recording: Recording, _header: Path) -> Recording:
    """The pulse's beats as a strap would report them."""
    times_s = {t for window in field.windows_of(recording) for t in window.beats["ppg"].time_s}
    return field.strap_of(recording, np.array(sorted(times_s)))


def bands(windows: Sequence[Scored]) -> list[tuple[int, float, float]]:
    """For each band of confidence: its windows, their mean confidence, and their share within 2."""
    _, error, confidence = np.array(windows).T
    parts = [(low <= confidence) & (confidence < high) for low, high in pairwise(BANDS)]
    return [
        (int(part.sum()), confidence[part].mean(), (error[part] <= 2).mean())
        if part.any()
        else (0, np.nan, np.nan)
        for part in parts
    ]


def _figures(errors: Sequence[float]) -> list[object]:
    given = np.array([error for error in errors if np.isfinite(error)])
    shares = (len(given) / len(errors), (given > 4).mean())
    return [len(errors), f"{given.mean():.2f}", *(f"{100 * share:.1f} %" for share in shares)]


def _of_peers(data: Path) -> dict[str, list[float]]:
    methods = peers()
    errors: dict[str, list[float]] = {name: [] for name in methods}
    for record in records(data, "scanner"):
        ppg = record.signals["ppg"]
        for end_s, true_bpm in reference_rates(record.marks, record.recording.duration_s).items():
            values = ppg.between(end_s - WINDOW_S, end_s).values
            for name, peer in methods.items():
                errors[name].append(abs(answer(peer, values, ppg.rate_hz) - true_bpm))
    return errors


def sections(data: Path) -> str:
    pulse, strap = scanner(data, field.using("ppg")), scanner(data, as_strap)
    rows = [
        [source, people, *_figures([w.error_bpm for w in windows if w.half in halves])]
        for source, windows in (("`ops-ar`", pulse), ("`ops-ar`, from intervals alone", strap))
        for people, halves in (("All", (0, 1)), ("Tuned on", (0,)), ("Held out", (1,)))
    ]
    rows += [[name, "All", *_figures(errors)] for name, errors in _of_peers(data).items()]
    sets = {"scanner": pulse}
    sets |= {name: field.scored(data, name, field.using(*use)) for name, use in _CONFIDENT.items()}
    honesty = [
        [f"`{name}`", *(f"{a:.2f} / {b:.2f} ({n})" if n else "–" for n, a, b in bands(windows))]
        for name, windows in sets.items()
    ]
    titles = [f"{low:.2f} to {high - 0.01:.2f}" for low, high in pairwise(BANDS)]
    return "\n\n".join(
        (
            table(["Method", "People", "Windows", "Error", "Coverage", "Over 4/min off"], rows),
            "### Confidence\n\nFor each band of `resp_confidence`: its mean / the share of its "
            "rates within 2/min (windows).",
            table(["Set", *titles], honesty),
        )
    )
