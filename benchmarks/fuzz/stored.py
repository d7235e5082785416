"""Fuzz what is stored: sample payloads, journals, and any one file of an archive."""

import argparse
import itertools
import logging
import resource
import shutil
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tests.support import damage, wild_payloads

_SLOWEST_S = 30.0  # of processor time, for one case
_MOST_MB = 1500


def run_seeds(name: str, case: Callable[[int], object], first: int, seconds: float) -> int:
    """Returns how many seeds failed."""
    failed, slowest_s, end_s = 0, 0.0, time.process_time() + seconds
    for seed in itertools.count(first):
        began_s = time.process_time()
        try:
            case(seed)
        except Exception:
            failed += 1
            print(f"{name}, seed {seed}:\n{traceback.format_exc(limit=-3)}", flush=True)
        slowest_s = max(slowest_s, time.process_time() - began_s)
        if time.process_time() >= end_s:
            break
    print(f"{name}: seeds {first} to {seed}, {failed} failed, the slowest in {slowest_s:.2f} s")
    return failed + (slowest_s > _SLOWEST_S)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz.stored", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of processor time for each part")
    parser.add_argument("--seed", type=int, default=1000, help="the first")
    parser.add_argument("--only", choices=("payload", "journal", "archive"))
    arguments = parser.parse_args()
    logging.getLogger("breathline").propagate = False
    logging.getLogger("breathline").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        originals = damage.Originals(folder / "originals")

        def in_folder(check: Callable[[Path, int], object], seed: int) -> None:
            try:
                check(folder / "case", seed)
            finally:
                shutil.rmtree(folder / "case", ignore_errors=True)

        cases = {
            "payload": partial(in_folder, wild_payloads.check),
            "journal": partial(in_folder, originals.check_journal),
            "archive": partial(in_folder, originals.check_commands),
        }
        failed = sum(
            run_seeds(part, case, arguments.seed, arguments.seconds)
            for part, case in cases.items()
            if arguments.only in (None, part)
        )
    most_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    most_mb /= 1024 if sys.platform == "darwin" else 1
    print(f"At most {most_mb:.0f} MB of memory")
    return int(failed > 0 or most_mb > _MOST_MB)


if __name__ == "__main__":
    sys.exit(main())
