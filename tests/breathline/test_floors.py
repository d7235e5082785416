"""A user's files may bear the names of our packages."""

import os
import subprocess
import sys

import pytest

from tests.support.parts import ROOT, breathline

ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
}
ANALYSIS = """
import numpy, breathline
print(len(breathline.analyze(numpy.sin(numpy.arange(1000) / 3), 25).table()))
"""


def run(script, code):
    script.write_text(code)
    return subprocess.run([sys.executable, script], env=ENVIRONMENT, capture_output=True, text=True)


def test_an_analysts_script_may_be_named_pipeline(tmp_path):
    (tmp_path / "gateway.py").write_text("raise SystemExit('an analysis has no use for this')")
    (tmp_path / "storage").mkdir()  # a plain folder hides nothing
    done = run(tmp_path / "pipeline.py", ANALYSIS)
    assert (done.stdout, done.stderr) == ("2\n", "")


def test_so_may_it_be_named_bus(tmp_path):
    done = run(tmp_path / "bus.py", "from breathline import Channel, __version__; print('once')")
    assert (done.stdout, done.stderr) == ("once\n", "")


@pytest.mark.parametrize(
    ("file", "named", "first"),
    [
        ("pipeline.py", "pipeline.py", ""),
        ("storage.py", "storage.py", "import storage"),
        ("configs/__init__.py", "configs", ""),
    ],
)
def test_another_module_of_such_a_name_is_named_with_the_remedy(tmp_path, file, named, first):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).touch()
    said = run(tmp_path / "study.py", first + ANALYSIS).stderr.splitlines()[-1]
    assert said.startswith(f"ImportError: {tmp_path.resolve() / named} hides")
    assert said.endswith(f"my_{named}.")


def test_the_command_runs_in_a_folder_full_of_them(tmp_path):
    for name in ("bus", "configs", "gateway", "nodes", "pipeline", "storage"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(9)")
    assert "analyze" in breathline("--help", cwd=tmp_path, env=ENVIRONMENT).stdout
