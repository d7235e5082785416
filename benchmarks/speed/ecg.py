"""CPU time to find the beats in an hour of runners' ECG, against other packages."""

import gc
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import median

import numpy as np

from bus.messages.records import Floats
from nodes.ecg.beats import EcgBeats
from nodes.frame import TICK_S, Frame, Signal
from nodes.signals.align import MAX_FRAME_S, Aligner
from storage.formats import open_recording

_ROUNDS = 5
_HOUR_S = 3600


def _an_hour(headers: list[Path]) -> Signal:
    """No record is that long, so they follow each other."""
    parts: list[Signal] = []
    for header in headers:
        aligner = Aligner(header.stem)
        for batch in open_recording(header).batches():
            parts += [frame.raw_of("ecg")[0] for frame in aligner(batch)]
    return parts[0].with_values(np.concatenate([part.values for part in parts])).between(0, _HOUR_S)


def _ours(lead: Signal, frame_s: int) -> None:
    node, length_s = EcgBeats(), int(len(lead.values) / lead.rate_hz) // TICK_S * TICK_S
    for start_s in range(0, length_s, frame_s):
        end_s = min(start_s + frame_s, length_s)
        raw = {lead.channel.name: lead.between(start_s, end_s)}
        node(Frame(start_s, end_s, raw, raw, {}, {}))


def _peers() -> dict[str, tuple[Callable[[Floats, int], object], str]]:
    """By name, each one's detector and our target against it."""
    import neurokit2
    import sleepecg

    def cleaned_peaks(values: Floats, rate_hz: int) -> object:
        return neurokit2.ecg_peaks(neurokit2.ecg_clean(values, rate_hz), rate_hz)

    return {
        f"NeuroKit2 {version('neurokit2')}": (cleaned_peaks, "1x"),
        f"SleepECG {version('sleepecg')}": (sleepecg.detect_heartbeats, "aim 1x"),
    }


def cpu_per_hour(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    """Ours also measures each beat and writes its row; the peers only give places.

    The runners lie beside the folder of `records`.
    """
    lead = _an_hour(sorted(records[0].parents[1].glob("runners/run*.hea")))
    peers = _peers()
    runs: dict[str, Callable[[], object]] = {
        "files": lambda: _ours(lead, MAX_FRAME_S),
        "live": lambda: _ours(lead, TICK_S),
    }
    for name, (detect, _) in peers.items():
        runs[name] = lambda detect=detect: detect(lead.values, round(lead.rate_hz))
    times_s: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(1 + _ROUNDS):  # the first round pays for imports
        for name, run in runs.items():
            gc.collect()  # or one would pay for sweeping up after another
            began_s = time.process_time()
            run()
            times_s[name].append(time.process_time() - began_s)
    cost_s = {name: median(times[1:]) for name, times in times_s.items()}
    ours_s = cost_s["files"]
    for name, (_, target) in peers.items():
        yield (
            f"CPU for `ecg_beats` on an hour of 250-Hz ECG, against {name}",
            f"{cost_s[name] / ours_s:.2f}x its speed ({ours_s:.2f} s against {cost_s[name]:.2f} s)",
            target,
        )
    yield f"The same hour in live ticks of {TICK_S} s", f"{cost_s['live']:.2f} s", ""
