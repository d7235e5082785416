"""Run every fuzzer here, or the named ones. For options, run `python -m benchmarks.fuzz.NAME`."""

import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> None:
    folder = Path(__file__).parent
    known = [m.name for m in pkgutil.iter_modules([str(folder)]) if not m.name.startswith("_")]
    names = sys.argv[1:] or known
    if not set(names) <= set(known):
        sys.exit(f"usage: python -m benchmarks.fuzz [{' | '.join(known)}]...\n{__doc__}")
    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        # A process each, so that one's crash is a finding and its memory is its own.
        program = f"from benchmarks.fuzz.{name} import main; raise SystemExit(main())"
        if subprocess.run([sys.executable, "-c", program], check=False).returncode:
            failed.append(name)
    sys.exit(f"Findings in: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
