"""On a copy of the package whose only kernel is a small one, which takes a second to compile."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from nodes.kernels import store

KERNEL = """
from nodes.kernels import kernel
from nodes.factor import FACTOR

@kernel
def scaled(value: float) -> float:
    return FACTOR * value
"""
USE = """
import logging
logging.basicConfig(level=logging.INFO)
from nodes.small import scaled
print(scaled(3))
"""


@pytest.fixture
def package(tmp_path):
    nodes = tmp_path / "nodes"
    shutil.copytree(store.SOURCE / "kernels", nodes / "kernels")
    (nodes / "__init__.py").touch()
    (nodes / "small.py").write_text(KERNEL)
    (nodes / "factor.py").write_text("FACTOR = 2")
    return nodes


def start(package, code=USE, **variables):
    home = str(package.parent)
    places = {"XDG_CACHE_HOME": f"{home}/cache", "XDG_STATE_HOME": f"{home}/state"}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code],
        cwd=home,
        env=os.environ | {"NUMBA_CACHE_DIR": ""} | places | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def used(package, code=USE, **variables):
    return start(package, code, **variables).communicate()


def test_it_is_built_once_and_again_after_damage_or_a_change_in_another_file(package):
    first, second = (process.communicate() for process in [start(package), start(package)])
    assert first[0] == second[0] == "6.0\n"
    assert "Compiling" in first[1] + second[1]
    assert "cannot be kept" not in first[1] + second[1]
    assert used(package) == ("6.0\n", "")

    (code,) = package.rglob("*.nbc")
    code.write_bytes(bytes(code.stat().st_size))
    result, said = used(package)
    assert (result, "Compiling" in said) == ("6.0\n", True)

    (package / "factor.py").write_text("FACTOR = 50")
    result, said = used(package)
    assert (result, "Compiling" in said) == ("150.0\n", True)
    assert len(list(package.rglob("*.nbc"))) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the folders are those of Linux")
def test_a_service_that_can_write_only_its_state_keeps_it_there(package):
    (package / "__pycache__").touch()
    (package.parent / "cache").touch()
    assert used(package)[0] == "6.0\n"
    assert list((package.parent / "state").rglob("*.nbc"))


def test_a_service_takes_over_what_the_installing_user_compiled(package):
    used(package)
    (theirs,) = (package / "__pycache__").glob("kernels-*")
    theirs.rename(theirs.with_name(theirs.name + "9"))  # another user's
    theirs.touch()  # and this one can make no folder there
    assert used(package) == ("6.0\n", "")
    assert len(list(package.parent.rglob("*.nbc"))) == 2


def test_two_processors_that_share_an_install_keep_their_own(package):
    other = {"NUMBA_CPU_NAME": "generic"}
    assert "Compiling" in used(package)[1]
    assert "Compiling" in used(package, **other)[1]
    assert used(package) == used(package, **other) == ("6.0\n", "")


def test_preparing_holds_up_neither_the_program_nor_its_end(package):
    code = "from nodes.kernels import compiler, store; compiler.prepare(); store.compiling.wait()"
    assert used(package, code + "; import time; time.sleep(0.1); print('on')") == ("on\n", "")
    assert not list(package.rglob("seal"))
    deadline_s = time.monotonic() + 100
    while not list(package.rglob("seal")):
        assert time.monotonic() < deadline_s
        time.sleep(0.1)


def test_with_nowhere_to_keep_it_the_analysis_still_runs_and_says_what_to_do(package):
    result, said = used(package, NUMBA_CACHE_DIR=str(package / "factor.py"))
    assert result == "6.0\n"
    assert "set NUMBA_CACHE_DIR" in said
    assert "Traceback" not in said
