"""Costs against the last release's, both run from this checkout's history."""

import os
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from io import BytesIO
from pathlib import Path
from statistics import median

import numpy as np

from bus.messages.records import NS
from bus.plumbing.scratch import scratch_folder
from gateway.simulator import SimulatedSettings, SimulatedSource
from tests.support.parts import ROOT

RELEASE = "a159c42"
_ROUNDS = 5
_LENGTH_S = 3040  # eight of the simulator's rounds
_TIMED = """
import os, sys, time, numpy, breathline
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
def run():
    if sys.argv[1].endswith(".npz"):
        signals = dict(numpy.load(sys.argv[1]))
        breathline.analyze(signals, {n: len(v) / int(sys.argv[2]) for n, v in signals.items()})
    else:
        for path in sys.argv[1:]:
            breathline.analyze(path)
while os.read(0, 1):
    began_s = time.process_time()
    run()
    print(time.process_time() - began_s, flush=True)
"""
# A child inherits its parent's peak in `getrusage`, but not here.
PEAK = """
import atexit, pathlib, re
from breathline.cli import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""


@cache
def released() -> Path:
    """The release's source, with its kernels compiled. It is kept for the next run."""
    if not (source := ROOT / "build" / RELEASE).exists():
        source.parent.mkdir(exist_ok=True)
        packed = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with scratch_folder(source.parent) as aside, tarfile.open(fileobj=BytesIO(packed)) as files:
            files.extractall(aside, filter="data")
            aside.rename(source)
    compile_them = [sys.executable, "-m", "nodes.kernels"]
    subprocess.run(compile_them, cwd=source, env=environment(source), check=True)
    return source


def environment(source: Path) -> dict[str, str]:
    """With bytecode kept, as it is in any install."""
    return {**os.environ, "PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}


def _side_by_side(sources: list[Path], arguments: list[object]) -> list[list[float]]:
    """By round, each source's CPU seconds. They share one core, since a machine's speed drifts."""
    command = [sys.executable, "-c", _TIMED, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with ExitStack() as stack:
        processes = [
            stack.enter_context(subprocess.Popen(command, cwd=s, env=environment(s), **pipes))
            for s in sources
        ]
        rounds = []
        for _ in range(1 + _ROUNDS):
            for process in processes:
                process.stdin.write(b"x")
            rounds.append([float(process.stdout.readline()) for process in processes])
    return rounds[1:]  # the first pays for imports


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
    before = released()
    for name, arguments in cases.items():
        pairs = _side_by_side([ROOT, before], arguments)
        share = median(now_s / then_s for now_s, then_s in pairs)
        now_s, then_s = map(median, zip(*pairs, strict=True))
        yield (
            f"A full pack through the default graph, against {RELEASE}: {name}",
            f"{share:.2f} of its CPU ({now_s:.2f} s against {then_s:.2f} s)",
            "1.25",
        )


def _analyze(source: Path, record: Path) -> tuple[float, float]:
    """The seconds that it takes, and its peak memory in MB, on Linux."""
    command, began_s = [sys.executable, "-c", PEAK, "analyze", str(record)], time.perf_counter()
    said = subprocess.check_output(command, cwd=source, env=environment(source))
    return time.perf_counter() - began_s, int(said.split()[-1]) * 1024 / 1e6


def first_start(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    """From a copy of the source, as this one's kernels would be taken over."""
    for package in ("breathline", "bus", "configs", "gateway", "nodes", "pipeline", "storage"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, folder / package, ignore=ignored)
    first_s = _analyze(folder, records[0])[0]
    yield "The first `analyze` on a computer, which compiles the kernels", f"{first_s:.0f} s", ""


def start_up(folder: Path, records: list[Path]) -> Iterator[tuple[str, str, str]]:
    sources = ROOT, released()
    runs = [[_analyze(source, records[0]) for source in sources] for _ in range(1 + _ROUNDS)][1:]
    (now_s, now_mb), (then_s, then_mb) = np.median(runs, axis=0)
    share = median(now[0] / then[0] for now, then in runs)
    yield (
        f"`analyze` of one 8-minute record, against {RELEASE}",
        f"{share:.2f} of its time ({now_s:.1f} s and {now_mb:.0f} MB, "
        f"against {then_s:.1f} s and {then_mb:.0f} MB)",
        "1.2; aim 2 s",
    )
