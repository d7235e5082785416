import subprocess
import sys

DEMO = """
import sys
from breathline.cli import main

sys.argv[1:] = ["demo", "--packs", "1", "--duration", "32", "--speed", "max", "--port", "0",
                "--out", sys.argv[1]]
try:
    main()
except SystemExit as stop:
    assert not stop.code
print("Loaded:", sorted({"pandas", "distributed", "scipy.signal", "numba"} & set(sys.modules)))

import pyarrow
print("Afterwards:", pyarrow.table({"a": [7]}).to_pandas().a[0])
"""


def test_a_recording_leaves_the_large_libraries_out_but_within_reach(tmp_path):
    said = subprocess.check_output([sys.executable, "-c", DEMO, tmp_path / "day"], text=True)
    assert said.splitlines()[-2:] == ["Loaded: ['numba']", "Afterwards: 7"]
