"""Whether ten times the length takes each reader at most ten times as long.

python -m benchmarks.speed.readers
"""

import tempfile
import time
from pathlib import Path

from storage.formats import open_recording
from tests.support import samples

_USUAL_S = {**dict.fromkeys(samples.OF_INTERVALS, 3600), **dict.fromkeys(samples.OF_PULSES, 300)}
_RUNS = 3  # the quickest counts


def _cpu_s(path: Path) -> float:
    began_s = time.process_time()
    if not sum(batch.samples for batch in open_recording(path).batches()):
        raise SystemExit(f"{path} gave no samples")
    return time.process_time() - began_s


def main() -> None:
    print("| Reader | Usual length | CPU | Ten times as long | Ratio |\n" + "| --- " * 5 + "|")
    slow = []
    for write, usual_s in _USUAL_S.items():
        with tempfile.TemporaryDirectory() as short, tempfile.TemporaryDirectory() as long:
            paths = write(Path(short), usual_s), write(Path(long), 10 * usual_s)
            # Ten short readings against one long, so that the machine's noise falls on both alike.
            runs = [
                (sum(_cpu_s(paths[0]) for _ in range(10)) / 10, _cpu_s(paths[1]))
                for _ in range(_RUNS)
            ]
        usual, longer = map(min, zip(*runs, strict=True))
        cells = write.__name__, f"{usual_s // 60} min", f"{usual:.3f} s", f"{longer:.3f} s"
        print(f"| {' | '.join(cells)} | {longer / usual:.1f} |", flush=True)
        slow += [write.__name__] * (longer > 10 * usual)
    if slow:
        raise SystemExit(f"Slower than in proportion: {', '.join(slow)}")


if __name__ == "__main__":
    main()
