"""Whole commands, timed from start to finish."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from storage.archive.reading.reader import Archive
from tests.support.cluster import cluster, kill_a_busy_worker
from tests.support.parts import breathline
from tests.support.processes import command

Rows = Iterator[tuple[str, str, str]]


def seconds(*arguments: object) -> float:
    began_s = time.perf_counter()
    breathline(*arguments, timeout=3600)
    return time.perf_counter() - began_s


def demo_s(out: Path, packs: int, duration_s: int) -> float:
    flags = ("--packs", packs, "--duration", duration_s, "--speed", "max", "--port", 0)
    return seconds("demo", *flags, "--out", out)


def help_time(folder: Path, records: list[Path]) -> Rows:
    yield "`breathline --help`", f"{median(seconds('--help') for _ in range(9)):.2f} s", "0.3 s"


def archive_size(folder: Path, records: list[Path]) -> Rows:
    breathline("replay", *records, "--speed", "max", "--no-console", "--out", folder / "a")
    archive = Archive(folder / "a")
    size = sum(path.stat().st_size for path in folder.glob("a/signals/*/channel=ppg/*"))
    samples = sum(archive.sample_counts(subject)["ppg"] for subject in archive.subjects)
    yield (
        "Archive size of BIDMC's PPG, with timestamps",
        f"{size / samples:.2f} bytes a sample",
        "1.6",
    )


def scaling(folder: Path, records: list[Path]) -> Rows:
    yield (
        "`demo --packs 128 --duration 60 --speed max`",
        f"{demo_s(folder / 'a', 128, 60):.1f} s",
        "30 s",
    )
    base_s = demo_s(folder / "b", 8, 360)
    for what, packs, duration_s in (("subjects", 80, 360), ("hours", 8, 3600)):
        ratio = demo_s(folder / what, packs, duration_s) / base_s
        yield (
            f"Time at ten times the {what} (from 8 packs, 6 min: {base_s:.1f} s)",
            f"{ratio:.1f}x",
            "10x",
        )


def reprocess(folder: Path, records: list[Path]) -> Rows:
    source = folder / "source"
    demo_s(source, 16, 3600)
    local_s = seconds("reprocess", source, "--out", folder / "local")
    yield "`reprocess` of 16 subject-hours on the local cores", f"{local_s:.1f} s", ""

    def same(name: str) -> bool:
        local, other = Archive(folder / "local"), Archive(folder / name)
        return all(local.table(table) == other.table(table) for table in local.tables)

    took_s = {}
    for count in (1, 2):
        with cluster(folder, count) as (address, workers):
            flags = ("reprocess", source, "--scheduler", address, "--out")
            took_s[count] = seconds(*flags, folder / f"on-{count}")
            if count == 2:
                with command(folder / "killed.log", *flags, folder / "killed") as job:
                    kill_a_busy_worker(workers, folder / "killed")
                    job.ends(timeout_s=3600)
    yield (
        "`reprocess` on a scheduler, two workers against one",
        f"{took_s[1] / took_s[2]:.2f}x ({took_s[2]:.1f} s against {took_s[1]:.1f} s)",
        "1.6x",
    )
    agree = same("on-1") and same("on-2") and same("killed")
    yield "The same rows as locally, also with a worker killed", "yes" if agree else "NO", "yes"
