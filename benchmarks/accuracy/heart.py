"""Heart rate and beat detection on recordings with references, beside NeuroKit2."""

import csv
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import headers
from bus.messages.records import NS, Block, Floats, Row
from nodes.signals.short_windows import WINDOW_S
from pipeline.graph import GraphPlan
from storage.formats import open_recording

_SETS = (
    ("troika", "TROIKA", ("ppg", "acc")),
    ("bami1", "BAMI-1", ("ppg", "acc")),
    ("capnobase", "CapnoBase", ("ppg",)),
)
_BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
_MATCH_S = 0.15
_LEAP_BPM, _LEAP_WINDOWS = 5.0, 5

Rates = dict[int, float]  # by the window's end in seconds


_WRONG_BPM = 10.0
_PACKET_NS, _LOST_SHARE = NS // 2, 0.02
_FAILS_AT_S = {"troika": 180, "bami1": 250}  # in the middle of a run

Fault = Callable[[Block, int], Block]  # from a block and the time of the record's start


def _rows(header: Path, use: Sequence[str], name: str, fault: Fault | None = None) -> list[Row]:
    plan = GraphPlan.of_nodes([{"type": "ecg_beats"}, {"type": "heart_rate"}])
    recording = open_recording(header).using(use)
    batches = recording.batches()
    if fault:
        batches = (
            replace(batch, blocks=tuple(fault(block, recording.start_ns) for block in batch.blocks))
            for batch in batches
        )
    return [row for frame in plan.run(header.stem, batches) for row in frame.rows.get(name, ())]


def losing_packets(block: Block, start_ns: int) -> Block:
    """The same half seconds go missing from every channel."""
    packets = (block.time_ns - start_ns) // _PACKET_NS
    kept = np.random.default_rng(0).random(packets.max(initial=0) + 1) >= _LOST_SHARE
    return block[kept[packets]]


def failing_accelerometer(at_s: float, frozen: bool) -> Fault:
    """From `at_s` on its samples end, or repeat the last one."""
    last: dict[str, float] = {}

    def fault(block: Block, start_ns: int) -> Block:
        if block.channel.kind != "acc":
            return block
        before = block.time_ns < start_ns + at_s * NS
        if before.any():
            last[block.channel.name] = block.values[before][-1]
        if not frozen:
            return block[before]
        return replace(block, values=np.where(before, block.values, last[block.channel.name]))

    return fault


def _first_channel(header: Path, kind: str) -> tuple[Floats, int]:
    batches = open_recording(header).batches()
    blocks = [block for batch in batches for block in batch.blocks if block.channel.name == kind]
    return np.concatenate([block.physical for block in blocks]), round(blocks[0].channel.rate_hz)


def labels_beside(header: Path, kind: str) -> list[dict[str, str]]:
    path = header.with_suffix(f".{kind}.csv")
    if not path.exists():
        return []
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def reference_rates(header: Path) -> Rates:
    """Without the windows in which the set's own labels mark its ECG as unusable."""
    spoiled = [
        (float(span["start_s"]), float(span["end_s"]))
        for span in labels_beside(header, "artifacts")
        if span["channel"] == "ecg"
    ]
    return {
        int(row["end_s"]): float(row["bpm"])
        for row in labels_beside(header, "heart")
        if not any(a < float(row["end_s"]) and b > float(row["start_s"]) for a, b in spoiled)
    }


def our_rates(header: Path, use: Sequence[str], fault: Fault | None = None) -> Rates:
    rows = _rows(header, use, "heart", fault)
    return {round(r["window_end_s"]): r["heart_rate_bpm"] for r in rows if r["heart_rate_bpm"]}


def _peer_rates(header: Path, middle: Callable[[Floats], Any]) -> Rates:
    import neurokit2

    ppg, rate_hz = _first_channel(header, "ppg")
    peaks = neurokit2.ppg_findpeaks(neurokit2.ppg_clean(ppg, rate_hz), rate_hz)["PPG_Peaks"]
    times, rates = np.asarray(peaks) / rate_hz, {}
    for end_s in range(WINDOW_S, len(ppg) // rate_hz + 1, 2):
        inside = times[(times >= end_s - WINDOW_S) & (times < end_s)]
        if len(inside) > 1:
            rates[end_s] = float(60 / middle(np.diff(inside)))
    return rates


def errors_of(paths: Sequence[Path], estimate: Callable[[Path], Rates]) -> Floats:
    """Estimate minus reference for every reference window; NaN where there is no estimate."""
    errors = []
    for header in paths:
        rates = estimate(header)
        errors += [rates.get(end, math.nan) - bpm for end, bpm in reference_rates(header).items()]
    return np.array(errors)


def errors_after_failure(paths: Sequence[Path], at_s: float, frozen: bool) -> Floats:
    """The errors of the windows that end after the accelerometer has failed."""
    fault = failing_accelerometer(at_s, frozen)
    errors = errors_of(paths, partial(our_rates, use=("ppg", "acc"), fault=fault))
    return errors[[end_s > at_s for header in paths for end_s in reference_rates(header)]]


def near_leaps(paths: Sequence[Path]) -> np.ndarray:
    """For every reference window, whether the reference leaps in it or in one close by."""
    near = []
    for header in paths:
        rates = list(reference_rates(header).values())
        leaps = np.pad(np.abs(np.diff(rates, prepend=rates[0])) > _LEAP_BPM, _LEAP_WINDOWS)
        near.append(sliding_window_view(leaps, 2 * _LEAP_WINDOWS + 1).any(axis=1))
    return np.concatenate(near)


def our_beats(header: Path) -> Floats:
    return np.array([row["time_s"] for row in _rows(header, ("ecg",), "beats")])


def _peer_beats(header: Path) -> Floats:
    import neurokit2

    lead, rate_hz = _first_channel(header, "ecg")
    peaks = neurokit2.ecg_peaks(neurokit2.ecg_clean(lead, rate_hz), rate_hz)[1]["ECG_R_Peaks"]
    return np.asarray(peaks, np.float64) / rate_hz


def beat_score(header: Path, found: Floats) -> tuple[float, int, int]:
    """F1, false beats and missed beats. Each annotated beat is matched at most once."""
    marks = wfdb.rdann(str(header.with_suffix("")), "atr")
    true = marks.sample[[symbol in _BEAT_SYMBOLS for symbol in marks.symbol]] / marks.fs
    matched = unused = 0
    for time_s in true:
        unused = max(unused, int(found.searchsorted(time_s - _MATCH_S)))
        if unused < len(found) and found[unused] <= time_s + _MATCH_S:
            matched, unused = matched + 1, unused + 1
    return 2 * matched / (len(found) + len(true)), len(found) - matched, len(true) - matched


def _figures(errors: Floats) -> list[str]:
    sizes = np.abs(errors[np.isfinite(errors)])
    share = len(sizes) / len(errors)
    wrong = f"{np.sum(sizes > _WRONG_BPM)} of {len(errors)}"
    return [f"{sizes.mean():.2f}", f"{share:.3f}", f"{np.mean(sizes <= 5):.3f}", wrong]


def _rate_section(data: Path, peer: str) -> str:
    rows, ours = [], {}
    for name, title, use in _SETS:
        paths = headers(data, name)
        for kinds in dict.fromkeys((use, ("ppg",))):
            errors = errors_of(paths, partial(our_rates, use=kinds))
            ours.setdefault(name, errors)
            rows.append([title, f"Breathline, `--use {','.join(kinds)}`", *_figures(errors)])
        errors = errors_of(paths, partial(our_rates, use=use, fault=losing_packets))
        rows.append(
            [title, f"Breathline, `--use {','.join(use)}`, packets lost", *_figures(errors)]
        )
        for frozen in (False, True) if name in _FAILS_AT_S else ():
            at_s = _FAILS_AT_S[name]
            method = f"Breathline, accelerometer {'frozen' if frozen else 'ended'} at {at_s} s"
            rows.append([title, method, *_figures(errors_after_failure(paths, at_s, frozen))])
        for middle in (np.mean, np.median):
            errors = errors_of(paths, partial(_peer_rates, middle=middle))
            rows.append([title, f"{peer}, {middle.__name__} interval", *_figures(errors)])
    bami, leaping = ours["bami1"], near_leaps(headers(data, "bami1"))
    header = ["Set", "Method", "Mean absolute error, bpm", "Coverage", "Within 5 bpm"]
    header.append(f"Over {_WRONG_BPM:g} bpm off")
    return f"""### Heart rate from PPG

Windows of {WINDOW_S} s every 2 s, pooled over each set. NeuroKit2 gets the whole of the first PPG
channel (`ppg_clean`, `ppg_findpeaks`), and its rate comes from the intervals in each window.
"Packets lost" blanks {100 * _LOST_SHARE:g} % of the half seconds.
Where the accelerometer fails, in mid-run, only later windows count.

{table(header, rows)}

BAMI-1's reference is itself uncertain. In places it drops by tens of bpm within seconds while the
subject runs on, as it would if beats were missed, and in most records it runs 2-5 s ahead of the
PPG. Of its windows, {100 * leaping.mean():.0f} % lie within {2 * _LEAP_WINDOWS} s of a leap of \
over {_LEAP_BPM:g} bpm from one window to the next.
Breathline's error is {np.nanmean(np.abs(bami[leaping])):.2f} bpm in those and \
{np.nanmean(np.abs(bami[~leaping])):.2f} bpm in the rest."""


def _ecg_rate_section(data: Path) -> str:
    rows = []
    for name, title in (("troika", "TROIKA"), ("capnobase", "CapnoBase")):
        for signal, fault in (("Whole", None), ("Packets lost", losing_packets)):
            errors = errors_of(headers(data, name), partial(our_rates, use=("ecg",), fault=fault))
            rows.append([title, signal, *_figures(errors)[:2]])
    header = ["Set", "ECG", "Mean absolute error, bpm", "Coverage"]
    return f"### Heart rate from ECG\n\n{table(header, rows)}"


def _beat_section(data: Path, peer: str) -> str:
    rows = []
    for header in headers(data, "ecg"):
        for method, detect in (("Breathline", our_beats), (peer, _peer_beats)):
            f1, false, missed = beat_score(header, detect(header))
            rows.append([header.stem, method, f"{f1:.4f}", false, missed])
    return f"""### Beats from ECG

A beat counts if it is within {1000 * _MATCH_S:g} ms of an annotated one. Breathline is causal, uses
both leads, and is scored on every row of `beats`. NeuroKit2 gets the whole of the first lead
(`ecg_clean`, `ecg_peaks`).

{table(["Record", "Method", "F1", "False beats", "Missed beats"], rows)}"""


def sections(data: Path) -> str:
    import neurokit2  # noqa: F401  (its absence is reported before any time is spent)

    peer = f"NeuroKit2 {version('neurokit2')}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = _rate_section(data, peer), _ecg_rate_section(data), _beat_section(data, peer)
    return "\n\n".join(parts)
