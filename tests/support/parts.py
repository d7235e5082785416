"""Finding the programs and recordings that tests need. In CI a missing one is a failure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BREATHLINE = [sys.executable, "-m", "breathline"]


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return missing(f"{names[0]} is not installed")


def shared(relative):
    """A file of the reference material, which is not ours to distribute."""
    path = Path(os.environ.get("BREATHLINE_SHARED", ROOT.parent / "shared")) / relative
    if not path.exists():
        missing(f"the reference material has no {relative}; set BREATHLINE_SHARED to its folder")
    return path


def breathline(*arguments, expect=0, timeout=120, **options):
    """Run the command as a user would, and check its exit status and that no traceback shows."""
    command = [*BREATHLINE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert "failed unexpectedly" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done
