"""Long runs: memory over hours, a day in the outbox, and a hundred kills."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.speed.batch import seconds
from benchmarks.speed.live import family
from tests.support.chaos import check_against_simulator, run_chaos
from tests.support.processes import Process, command, free_port, write_settings

Rows = Iterator[tuple[str, str, str]]


def _peak_mb(process: Process, until: str) -> float:
    peak = 0
    while process.popen.poll() is None and until not in process.output[-2000:]:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in family(process.popen.pid)))
        time.sleep(0.2)
    process.says(until)
    return peak / 1e6


def memory(folder: Path, records: list[Path]) -> Rows:
    peaks_mb = []
    for hours in (1, 8):
        flags = ("--speed", "max", "--duration", hours * 3600, "--port", 0)
        with command(folder / f"{hours}.log", "demo", *flags, "--out", folder / str(hours)) as demo:
            peaks_mb.append(_peak_mb(demo, "Archive: "))
    yield (
        "Peak memory over eight simulated hours against one",
        f"{peaks_mb[1] / peaks_mb[0] - 1:+.1%} ({peaks_mb[1]:.0f} MB against {peaks_mb[0]:.0f} MB)",
        "within 10 %",
    )
    took_s = seconds("report", folder / "8", "--out", folder / "report.html")
    size_mb = (folder / "report.html").stat().st_size / 1e6
    yield (
        "`report` on those eight subjects and eight hours",
        f"{took_s:.1f} s, {size_mb:.1f} MB",
        "30 s and 10 MB for four hours",
    )


def outbox(folder: Path, records: list[Path]) -> Rows:
    peaks_mb, subjects = [], [f"S{number}" for number in range(1, 9)]
    for hours in (1, 24):
        settings = write_settings(folder / f"{hours}.toml", subjects, f"port = {free_port()}")
        flags = ("--speed", "max", "--duration", hours * 3600)
        with command(folder / f"{hours}.log", "gateway", settings, *flags) as gateway:
            peaks_mb.append(_peak_mb(gateway, "Waiting for a recorder"))
    size = sum(path.stat().st_size for path in folder.glob("24-outbox/*"))
    yield (
        "Gateway's peak memory with 24 hours of eight packs in its outbox, against one hour",
        f"{peaks_mb[1]:.0f} MB against {peaks_mb[0]:.0f} MB; {size / 1e9:.2f} GB on disk",
        "constant",
    )


def chaos(folder: Path, records: list[Path]) -> Rows:
    for broker in ("embedded", "Mosquitto"):
        (folder / broker).mkdir()
        archive, blows = run_chaos(folder / broker, broker == "embedded", kills=100, seed=1)
        counts = check_against_simulator(archive)
        yield (
            f"Chaos on {broker}: " + ", ".join(f"{n} {what}" for what, n in sorted(blows.items())),
            f"{counts['samples']:,} samples once each; {counts['vitals']:,} vitals as unbroken",
            "none lost or doubled",
        )
