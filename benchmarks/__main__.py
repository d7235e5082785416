"""Measure speed, memory and endurance on this machine. Run it with nothing else going on."""

import argparse
import os
import platform
import tempfile
from functools import partial
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def main() -> None:
    from benchmarks.speed import away, batch, ecg, endurance, live, release, study, window
    from nodes.kernels import compiler

    parts = {
        "window": window.cpu_per_window,
        "ecg": ecg.cpu_per_hour,
        "pack": release.full_pack,
        "start": release.start_up,
        "compile": release.first_start,
        "help": batch.help_time,
        "size": batch.archive_size,
        "scaling": batch.scaling,
        "reprocess": batch.reprocess,
        "study": study.ten_days,
        "live": live.eight_packs,
        "crowd": live.crowd,
        "memory": endurance.memory,
    }
    asked_for = {
        "outbox": endurance.outbox,
        "chaos": endurance.chaos,
        "away": away.two_minutes_away,
        "viewed": partial(live.eight_packs, viewed=True),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"Default: {' '.join(parts)}. Also: {' '.join(asked_for)}"
    )
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the recordings")
    arguments = parser.parse_args()
    names, known = arguments.parts or list(parts), {**parts, **asked_for}
    if unknown := set(names) - set(known):
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(known)}")
    records = sorted(arguments.data.resolve().glob("bidmc/*.hea"))
    if not records and {"window", "ecg", "pack", "start", "compile", "size"} & set(names):
        parser.error(f"{arguments.data} has no bidmc/*.hea; give the recordings' folder as --data")
    compiler.stored()  # so that no part pays for compiling
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Measure | Measured | Target |\n| --- | --- | --- |")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_STATE_HOME"] = folder
            for row in known[name](Path(folder), records):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
