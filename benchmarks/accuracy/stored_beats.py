"""How many gaps in real beat intervals are filled from a strap's recording, and whether rightly."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.heart import labels_beside, our_beats
from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import headers
from bus.messages.records import Floats
from tests.support.beat_links import hear, judge

SETS = {"capnobase": "At rest", "mitdb": "Arrhythmias", "runners": "Hard running"}
CASES = {
    "Away for 2 s to 20 min": "fresh",
    "and it buffers intervals": "buffered",
    "and it repeats a packet": "repeats",
    "and it sends a stale packet": "stale",
    "The link comes and goes": "fresh",
    "Single packets are lost": "fresh",
    "The recording lacks the gaps' time": "fresh",
}
ROUNDS = 5  # for each record and case
EDGE_S = 40  # heard at a record's start and end


def intervals_ms(header: Path) -> Floats:
    """From the set's own marks where it has them, and else from our detector."""
    if header.with_suffix(".beats.csv").exists():
        beats_s = np.array([float(row["time_s"]) for row in labels_beside(header, "beats")])
    else:
        beats_s = our_beats(header)
    return np.diff(np.rint(beats_s * 1000))


def _absences(rng: np.random.Generator, length_s: int, flaky: bool) -> Iterator[tuple[int, int]]:
    at_s = EDGE_S + int(rng.integers(30))
    while (room_s := length_s - EDGE_S - at_s) > 2:
        longest_s = min(60 if flaky else 1200, room_s)
        away_s = round(np.exp(rng.uniform(np.log(2), np.log(longest_s))))
        yield at_s, at_s + away_s
        at_s += away_s + int(rng.integers(1, 9) if flaky else rng.integers(20, 90))


def trial(rng: np.random.Generator, stored_ms: Floats, case: str) -> Counter[str]:
    length_s = int(stored_ms.sum() / 1000)
    if "lost" in case:
        lost = set(range(EDGE_S + int(rng.integers(45)), length_s - EDGE_S, 45))
        return Counter(judge(hear(rng, stored_ms, lost=lost), stored_ms))
    if "lacks" in case:  # it is the same heart's, at another time
        half = len(stored_ms) // 2
        away = list(_absences(rng, int(stored_ms[:half].sum() / 1000), rng.random() < 0.5))
        return Counter(judge(hear(rng, stored_ms[:half], away), stored_ms[half:], own=False))
    away = list(_absences(rng, length_s, "comes" in case))[:100]
    return Counter(judge(hear(rng, stored_ms, away, on_return=CASES[case]), stored_ms))


def report(sets: dict[str, list[Floats]], rounds: int) -> str:
    rows, rng = [], np.random.default_rng(0)
    for case in CASES:
        cells = []
        for records in sets.values():
            sums = sum((trial(rng, one, case) for one in records * rounds), Counter[str]())
            cells.append(
                f"{sums['filled'] / sums['gaps']:.3f} of {sums['gaps']} gaps, "
                f"{sums['given'] / sums['missing']:.3f} of beats, {sums['wrong']} wrong"
                + (f", {sums['twins']} twins" if sums["twins"] else "")
            )
        rows.append([case, *cells])
    needless = [
        f"{sum(len(hear(rng, one).holes.holes) for one in records)} in "
        f"{sum(one.sum() for one in records) / 3.6e6:.1f} h"
        for records in sets.values()
    ]
    return table(["Filled", *sets], [*rows, ["Holes seen on a clean link", *needless]])


def sections(data: Path) -> str:
    sets = {
        title: [intervals_ms(header) for header in headers(data, name)]
        for name, title in SETS.items()
    }
    return report(sets, ROUNDS)
