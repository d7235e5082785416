"""Damage each text format at random. Only samples or a clear refusal may come of it, and soon.

python -m benchmarks.fuzz.readers [--seconds 300] [--seed 0]
"""

import argparse
import json
import random
import re
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from pathlib import Path

import numpy as np

from bus.plumbing.errors import InputError
from storage.formats import ReadOptions
from storage.formats.opening import open_recordings
from tests.support import samples, sport
from tests.support.files import table_text

MOST_CPU_S = 3.0  # for a file of some kilobytes, which takes milliseconds when whole
MOST_MEGABYTES = 500
_MOST_GROWTH = 100  # megabytes, in one trial
_BATCHES = 50  # read of each; a gap of weeks is allowed, and is as many empty batches

_TOKENS = [
    *",;\t|\n\r \"'#-+.:eE09[]{}=/\\\0\ufeffµ", "", "nan", "inf", "-1", "0", "1e308", "1e-308",
    "9" * 40, "1e18", "4294967296", "1750000000", "0.0000001", "2025-13-45", "9999-12-31",
    "0001-01-01 00:00:00",
    "25:61:61", "99999999999:00", "null", "[]", "{}", "time", "subject", "channel", "value", "RR",
    "\n\n\n\n\n", "1," * 300, " " * 3000, "x" * 3000, "1" * 3000,
]  # fmt: skip
_OPTIONS = [
    *[{}] * 6, {"rate_hz": 50}, {"rate_hz": 0.001}, {"time_column": "1"}, {"time_column": "none"},
    {"time_unit": "days"}, {"decimal": "comma"}, {"channels": {"beat_interval": "1"}},
    {"channels": {"ppg": "2"}}, {"time_zone": "Europe/Oslo"}, {"join": True},
]  # fmt: skip


@dataclass(frozen=True)
class Trial:
    seed: int
    name: str
    outcome: str  # `read`, `refused`, or what went wrong

    @property
    def failed(self) -> bool:
        return self.outcome not in ("read", "refused")


def originals(folder: Path) -> dict[str, dict[str, str]]:
    """By the name to open, the text of it and of the files beside it."""
    pulse, seconds = samples.ppg(3), np.arange(150) / 50
    clock = [f"2025-06-15T15:06:{s:06.3f}" for s in seconds]
    device = {"sensor": ["BVP"], "column": ["nSeq", "CH1"], "sampling rate": 50, "label": ["CH1"]}
    device |= {"resolution": [4, 10], "date": "2025-6-15", "time": "15:06:40.0"}
    axes = [np.rint(2048 + 80 * n * pulse) for n in (0, 0.1, 1)]
    texts = {
        "dated.csv": table_text("time;PPG;Event", clock, pulse, ["go", *[""] * 149], separator=";"),
        "long.csv": table_text("subject,t,channel,value", "ab" * 75, seconds, ["ppg"] * 150, pulse),
        "packets.csv": table_text("time,ECG", [s if s % 0.5 == 0 else "" for s in seconds], pulse),
        "counts.csv": table_text("ts,ax,ay,az,HR", seconds * 1000, *axes, [72] * 150),
        "watch.csv": table_text("Sample Rate,50 hertz\nLead,Lead I\nUnit,µV\n", pulse),
        "times.beats.csv": table_text("time_s", np.cumsum(samples.intervals_ms(60)) / 1000),
        "BVP.csv": table_text("1750000000.0\n64.0", pulse),
        "IBI.csv": table_text("1750000000.0, IBI", np.arange(1, 41), [0.9, 1.1] * 20),
        "biopac.txt": table_text("a.acq\n20 msec/sample\n1 channels\nPPG\nV\nCH1\n150", pulse),
        "polar.txt": table_text(
            "Phone timestamp;sensor timestamp [ns];ecg [uV]", clock, range(0, 3 * 10**9, 2 * 10**7),
            pulse, separator=";",
        ),
        "plux.txt": table_text(
            f"# OpenSignals Text File Format\n# {json.dumps({'00': device})}\n# EndOfHeader",
            np.arange(150) % 16, pulse, separator="\t",
        ),
        "run.tcx": sport.tcx([72, 73, None] * 20, lap_s=20),
        "ticks.csv": table_text("time [s/256],RR [s/256]", np.arange(1, 61) * 210, [205, 215] * 30),
        "late.csv": table_text("t,PPG", sport.arrivals(150, 50, 10, "backdated", "stalls"), pulse),
        "marks.csv": table_text("t,cardiac", seconds * 2, np.arange(150) % 20 // 19),
        "view.lvm": table_text(
            "LabVIEW Measurement\nX_Columns\tOne\nDate\t2025/06/15\nTime\t15:06:40\nDelta_X\t0.02\n"
            "X_Value\tPPG\tComment", seconds, pulse, separator="\t",
        ),
    }  # fmt: skip
    lists = (samples.interval_list, samples.timed_intervals, samples.hrm, samples.kubios)
    paths = [write(folder, 60) for write in lists]
    paths += [write(folder, 3) for write in (samples.table, samples.labchart, samples.emotibit_raw)]
    paths.append(samples.emotibit(folder, 3) / "take_PI.csv")
    texts |= {path.name: path.read_text() for path in paths}
    facts = {"SamplingFrequency": 50, "StartTime": -2, "Columns": ["cardiac"]}
    header = "a 1 50 150 15:06:40 15/06/2025\na.dat 16 200(0)/mV 16 0 0 0 0 PLETH\n"
    return {name: {name: text} for name, text in texts.items()} | {
        "a_physio.tsv": {"a_physio.json": json.dumps(facts), "a_physio.tsv": table_text("", pulse)},
        "a.hea": {"a.hea": header, "a.dat": "ab" * 150},
    }


def damaged(text: str, chance: random.Random) -> str:
    """Most of what a reader decides rests on the first lines, so most damage goes there."""
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        at = chance.randrange(min(len(text), chance.choice((80, 400, 10**6))) + 1)
        lines = text.splitlines(keepends=True) or [""]
        row, other = min(text.count("\n", 0, at), len(lines) - 1), chance.randrange(len(lines))
        match chance.randrange(9):
            case 0:
                text = text[:at]
            case 1:
                text = text[:at] + chance.choice(_TOKENS) + text[at + chance.randrange(3) :]
            case 2 | 3 | 4:
                found = re.compile(r"[\w.]+").search(text, at)
                first, last = found.span() if found else (at, at)
                text = text[:first] + chance.choice(_TOKENS) + text[last:]
            case 5:
                text = "".join(lines[:row] + lines[chance.choice((row + 1, other)) :])
            case 6:
                lines[row], lines[other] = lines[other], lines[row]
                text = "".join(lines)
            case 7:
                text = "".join(
                    [*lines[:row], lines[row][:5000] * chance.choice((2, 200)), *lines[row:]]
                )
            case _:
                text = text.replace(chance.choice(",;\t.\n01"), chance.choice(_TOKENS)[:8])
        text = text[:200_000]
    return text


def outcome_of(path: Path, options: ReadOptions) -> str:
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            for recording in open_recordings(path, options):
                latest: dict[str, int] = {}
                for batch in islice(recording.batches(), _BATCHES):
                    for block in filter(len, batch.blocks):
                        before = latest.get(block.channel.name, recording.start_ns - 1)
                        if (np.diff(block.time_ns, prepend=before) <= 0).any():
                            return "times that do not rise"
                        if not np.isfinite(block.physical).all():
                            return "values that are no numbers"
                        latest[block.channel.name] = int(block.time_ns[-1])
    except Exception as error:
        cause = error.__cause__ if isinstance(error, InputError) else error
        if cause is None:
            return "refused"
        frames = traceback.extract_tb(cause.__traceback__)
        ours = [frame for frame in frames if "storage" in Path(frame.filename).parts] or frames
        return f"{type(cause).__name__} in {Path(ours[-1].filename).name}:{ours[-1].lineno}"
    return "read"


def _megabytes() -> float:
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most / (1e6 if sys.platform == "darwin" else 1e3)


def trials(folder: Path, first_seed: int = 0) -> Iterator[Trial]:
    """Without end. A trial depends on its seed alone, and leaves its files until the next."""
    cases = originals(folder / "originals")
    import_module("storage.formats.binary.wfdb_record")  # which would count against one trial
    for seed in range(first_seed, sys.maxsize):
        chance = random.Random(seed)
        name = list(cases)[seed % len(cases)]
        spoilt = chance.choice([own for own in cases[name] if not own.endswith(".dat")])
        for own, text in cases[name].items():
            samples.written(folder / own, damaged(text, chance) if own == spoilt else text)
        began_s, megabytes = time.thread_time(), _megabytes()
        outcome = outcome_of(folder / name, ReadOptions(**chance.choice(_OPTIONS)))
        if time.thread_time() - began_s > MOST_CPU_S:
            outcome = "too slow"
        yield Trial(seed, name, "too large" if _megabytes() - megabytes > _MOST_GROWTH else outcome)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz.readers", description=__doc__)
    parser.add_argument("--seconds", type=float, default=300, help="of processor time")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    arguments = parser.parse_args()
    counts = Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for trial in trials(Path(folder), arguments.seed):
            if trial.failed and not counts[trial.outcome]:
                print(f"seed {trial.seed}, {trial.name}: {trial.outcome}", flush=True)
            counts[trial.outcome] += 1
            if time.process_time() > arguments.seconds:
                break
    megabytes = _megabytes()
    failures = counts.total() - counts["read"] - counts["refused"]
    print(
        f"Text readers: {counts.total()} files, {counts['read']} read, {counts['refused']} "
        f"refused, {failures} failures; {megabytes:.0f} MB at most"
    )
    if failures or megabytes > MOST_MEGABYTES:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
