"""CPU time for one 30-s window of PPG, against other packages on the same records."""

import time
from collections.abc import Iterator
from operator import truediv
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.accuracy.peers import answer, peers
from breathline.cli.app import build_app
from storage.formats import open_recording

_ROUNDS = 5


def cpu_per_window(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    """Ours is all of `analyze`, with reading and CSV; the peers get their windows ready cut."""
    app, out = build_app(), folder / "vitals.csv"
    windows = []
    for record in records[::4]:
        recording = open_recording(record, use=["ppg"])
        ppg = np.concatenate(
            [batch.blocks[0].physical for batch in recording.batches() if batch.blocks]
        )
        rate = round(recording.channels[0].rate_hz)
        windows += [
            (ppg[s * rate : (s + 30) * rate], rate) for s in range(0, len(ppg) // rate - 29, 10)
        ]

    def ours() -> int:
        app(
            ["analyze", *map(str, records), "--use", "ppg", "--out", str(out)],
            standalone_mode=False,
        )
        rows = len(out.read_text().splitlines()) - 1
        out.unlink()
        return rows

    runs = {"Breathline": ours}
    for name, peer in peers().items():
        if not name.startswith("Always"):
            runs[name] = lambda peer=peer: len([answer(peer, *window) for window in windows])
    times_ms: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(1 + _ROUNDS):  # the first round pays for imports
        for name, run in runs.items():
            began_s = time.process_time()
            count = run()
            times_ms[name].append((time.process_time() - began_s) * 1000 / count)
    cost_ms = {name: median(times[1:]) for name, times in times_ms.items()}
    ours_ms = cost_ms.pop("Breathline")
    for name, theirs_ms in cost_ms.items():
        ratio = median(map(truediv, times_ms[name][1:], times_ms["Breathline"][1:]))
        yield (
            f"CPU per window, whole default PPG graph, against {name}",
            f"{ratio:.1f}x faster ({ours_ms:.2f} ms against {theirs_ms:.2f} ms)",
            "5x; aim 10x" if name.startswith("NeuroKit2") else "",
        )
