"""Fuzz what an H10's file service sends: packets, listings and recordings."""

import argparse
import sys
import warnings

from benchmarks.fuzz.stored import run_seeds
from tests.support.h10_answers import CHECKS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz.h10", description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of processor time for each part")
    parser.add_argument("--seed", type=int, default=1000, help="the first")
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    failed = [run_seeds(*part, arguments.seed, arguments.seconds) for part in CHECKS.items()]
    return int(any(failed))


if __name__ == "__main__":
    sys.exit(main())
