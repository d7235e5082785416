"""A full pack's cost against the first release's, both run from this checkout's history."""

import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from bus.records import NS
from gateway.simulator import SimulatedSettings, SimulatedSource
from tests.support.parts import ROOT

RELEASE = "dd96554"
_ROUNDS = 3
_LENGTH_S = 3040  # eight of the simulator's rounds
_TIMED = """
import sys, time, numpy, breathline
def run():
    if sys.argv[1].endswith(".npz"):
        signals = dict(numpy.load(sys.argv[1]))
        breathline.analyze(signals, {n: len(v) / int(sys.argv[2]) for n, v in signals.items()})
    else:
        for path in sys.argv[1:]:
            breathline.analyze(path)
run()
began_s = time.process_time()
run()
print(time.process_time() - began_s)
"""


def released(folder: Path) -> Path:
    """The release's source, unpacked into `folder`."""
    packed = folder / "release.tar"
    subprocess.run(["git", "archive", "--output", packed, RELEASE], cwd=ROOT, check=True)
    with tarfile.open(packed) as archive:
        archive.extractall(folder / "release", filter="data")
    return folder / "release"


def environment(source: Path) -> dict[str, str]:
    return {**os.environ, "PYTHONPATH": str(source)}


def _cpu_s(source: Path, arguments: list[object]) -> float:
    command = [sys.executable, "-c", _TIMED, *map(str, arguments)]
    return float(subprocess.check_output(command, cwd=source, env=environment(source)))


def _simulated(path: Path) -> Path:
    source, parts = SimulatedSource(SimulatedSettings(seed=1), 0), {}
    for until_s in range(40, _LENGTH_S + 1, 40):
        for block in source.take(until_s * NS).blocks:
            if block.channel.is_waveform:
                parts.setdefault(block.channel.name, []).append(block.physical)
    np.savez(path, **{name: np.concatenate(values) for name, values in parts.items()})
    return path


def full_pack(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    """The treadmill's records lie beside the folder of `records`."""
    cases = {
        "the simulator's round": [_simulated(folder / "pack.npz"), _LENGTH_S],
        "TROIKA, nearly all running": sorted(records[0].parents[1].glob("troika/*.hea")),
    }
    before = released(folder)
    for name, arguments in cases.items():
        pairs = [(_cpu_s(ROOT, arguments), _cpu_s(before, arguments)) for _ in range(_ROUNDS)]
        now_s, then_s = map(median, zip(*pairs, strict=True))
        yield (
            f"A full pack through the default graph, against {RELEASE}: {name}",
            f"{now_s / then_s:.2f} of its CPU ({now_s:.2f} s against {then_s:.2f} s)",
            "0.7; aim 0.3",
        )
