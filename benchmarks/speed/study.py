"""The summary of a whole study."""

import csv
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.speed.batch import Rows
from benchmarks.speed.release import PEAK
from tests.support.parts import breathline

_DAYS, _PEOPLE, _DAY_S = 10, 8, 4 * 3600


def ten_days(folder: Path, records: list[Path]) -> Rows:
    """One day is recorded, and stands for ten. Each copy is read and checked in full."""
    flags = ("--packs", _PEOPLE, "--duration", _DAY_S, "--speed", "max", "--no-console")
    breathline("demo", *flags, "--out", folder / "recorded", timeout=3600)
    yield from summarised(folder, folder / "recorded")


def summarised(folder: Path, day: Path) -> Rows:
    days = [shutil.copytree(day, folder / f"day{number}") for number in range(_DAYS)]
    listed = "".join(f"S{n:02},{'AB'[n % 2]},{20 + n}\n" for n in range(1, _PEOPLE + 1))
    (people := folder / "people.csv").write_text(f"subject,group,age\n{listed}")
    out = folder / "summary.csv"
    command = [sys.executable, "-c", PEAK, "summary", *days, "--people", people, "--out", out]
    began_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        said = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    took_s = time.perf_counter() - began_s
    with out.open(encoding="utf-8") as file:
        loads = [row["load"] for row in csv.DictReader(file) if float(row["worn_s"]) == _DAY_S]
    if status or len(loads) != _DAYS * _PEOPLE or not all(loads):
        raise SystemExit("The summary failed, or lacks rows")
    what = f"`summary` of {_DAYS} days of {_PEOPLE} people and {_DAY_S // 3600} hours"
    yield what, f"{took_s:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU)", "30 s"
    peak_bytes = int(said.split()[-1]) * 1024
    yield "Its peak memory", f"{peak_bytes / 1e6:.0f} MB", "500 MB"
