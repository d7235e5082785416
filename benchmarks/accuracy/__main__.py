"""Rebuild the generated parts of docs/methods/accuracy.md from the recordings in DATA_FOLDER."""

import argparse
import sys
import time
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.accuracy.breathing import Breathing
from benchmarks.accuracy.coherence import Coherences
from benchmarks.accuracy.intervals import Intervals
from benchmarks.accuracy.markdown import with_part
from benchmarks.accuracy.records import SETS, headers, records
from bus.plumbing.errors import InputError

PAGE = Path(__file__).resolve().parents[2] / "docs" / "methods" / "accuracy.md"
SHARING_RECORDS = {"breathing": Breathing, "coherence": Coherences, "intervals": Intervals}
WITH_SECTIONS = (
    "awake",
    "field",
    "heart",
    "real_hearts",
    "stored_beats",
    "body",
    "robustness",
)  # modules of this package with `sections(data)`


def build(data: Path, wanted: list[str]) -> Iterator[tuple[str, str]]:
    """Each part's name and text, as soon as it is ready."""
    if parts := {name: part() for name, part in SHARING_RECORDS.items() if name in wanted}:
        for data_set in SETS:
            headers(data, data_set)  # a missing set is reported before minutes are spent
        for data_set in SETS:
            print(f"Working through {data_set}", file=sys.stderr)
            for record in records(data, data_set):
                for part in parts.values():
                    part.add(data_set, record)
        yield from ((name, part.text()) for name, part in parts.items())
    for name in WITH_SECTIONS:
        if name in wanted:
            sections = import_module(f"benchmarks.accuracy.{name}").sections(data)
            sections = sections.values() if isinstance(sections, Mapping) else sections
            yield name, sections if isinstance(sections, str) else "\n\n".join(sections)


def main() -> None:
    names = [*SHARING_RECORDS, *WITH_SECTIONS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--only", action="append", choices=names, help="a part; may be repeated")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page to rewrite")
    arguments = parser.parse_args()
    page = arguments.page
    if not arguments.data.is_dir() or not page.is_file():
        parser.error(f"{page if arguments.data.is_dir() else arguments.data} is not there")
    try:
        with threadpool_limits(1):
            for name, text in build(arguments.data, arguments.only or names):
                rebuilt = with_part(page.read_text(encoding="utf-8"), name, text)
                page.write_text(rebuilt, encoding="utf-8")
                print(f"Wrote {name} after {time.process_time():.0f} s of CPU", file=sys.stderr)
    except InputError as error:
        parser.exit(2, f"Error: {error}\n")
    except ModuleNotFoundError as error:
        if error.name not in ("heartpy", "neurokit2"):
            raise
        parser.exit(2, f"Error: {error.name} is missing. Run: pip install -e '.[peers]'\n")


if __name__ == "__main__":
    main()
