"""Costs against the first release's, both run from this checkout's history."""

import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from bus.records import NS
from gateway.simulator import SimulatedSettings, SimulatedSource
from tests.support.parts import BREATHLINE, ROOT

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


def _analyze(source: Path, record: Path, **variables: str) -> tuple[float, float]:
    """The seconds that it takes, and its peak memory in MB, on Linux."""
    command, began_s = [*BREATHLINE, "analyze", str(record)], time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(command, cwd=source, env=environment(source) | variables, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return time.perf_counter() - began_s, usage.ru_maxrss * 1024 / 1e6


def start_up(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    first_s = _analyze(ROOT, records[0], NUMBA_CACHE_DIR=str(folder / "kernels"))[0]
    yield "The first `analyze` on a computer, which compiles the kernels", f"{first_s:.0f} s", ""
    before = released(folder)
    runs = [(*_analyze(ROOT, records[0]), *_analyze(before, records[0])) for _ in range(5)]
    now_s, now_mb, then_s, then_mb = map(median, zip(*runs, strict=True))
    yield (
        f"Later ones, of one 8-minute record, against {RELEASE}",
        f"{now_s:.1f} s and {now_mb:.0f} MB, against {then_s:.1f} s and {then_mb:.0f} MB",
        "",
    )
