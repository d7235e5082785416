"""Where the kernels' machine code is kept between runs.

Numba's own cache misses a change in another file, trusts a damaged one, and can be muddled by two
writers. So all kernels are built at once, into a folder that is named after everything they depend
on and is sealed with a checksum.
"""

import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path, user_state_path

log = logging.getLogger("breathline.nodes")

SOURCE = Path(__file__).resolve().parents[1]
COMPILING = "Compiling the analysis for this computer, once. Results and their alerts wait for it."
compiling = threading.Event()  # set meanwhile
_SEAL = "seal"


def _hashed(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


# As they were imported: the files may be upgraded under a running program.
FILES = sorted(SOURCE.rglob("[!.]*.py"))
_CONTENTS = _hashed(*(path.read_bytes() for path in FILES))
_DATES = str([path.stat().st_mtime_ns for path in FILES])


def name() -> str:
    """Differs wherever the machine code might: by source, libraries and processor."""
    import numba
    import numpy
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    dates = _DATES if numba.version_info.short < (0, 68) else ""  # which its cache then goes by
    facts = _CONTENTS, dates, str(SOURCE), sys.version, numba.__version__, numpy.__version__
    return _hashed(*map(os.fsencode, (*facts, binding.get_host_cpu_name(), features)))


def _places() -> list[Path]:
    """In order of preference. A system service may be able to write only to its state folder."""
    user = str(getattr(os, "getuid", str)())  # Windows has none
    own = "kernels-" + _hashed(*map(os.fsencode, (str(SOURCE), sys.prefix, user)))
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own).absolute()]
    users = (folder("breathline", False) for folder in (user_cache_path, user_state_path))
    return [place / own for place in (SOURCE / "__pycache__", *users)]


def _checksum(folder: Path) -> str:
    files = sorted(folder.glob("*/*.nb?"))
    return " ".join(f"{zlib.crc32(path.read_bytes()):08x}" for path in files)


def seal(folder: Path) -> None:
    (folder / _SEAL).write_bytes(_checksum(folder).encode())


def is_sealed(folder: Path) -> bool:
    try:
        return (folder / _SEAL).read_bytes() == _checksum(folder).encode() != b""
    except OSError:
        return False


def _is_writable(place: Path) -> bool:
    try:
        place.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
    except OSError:
        return False
    return True


@contextmanager
def announced() -> Iterator[None]:
    compiling.set()
    try:
        yield
    finally:
        compiling.clear()


def ready() -> Path | None:
    """A sealed folder, built now if there is none. None if that fails."""
    fault = "no folder for it can be written to"
    if place := next(filter(_is_writable, _places()), None):
        if is_sealed(folder := place / name()):
            return folder
        log.info(COMPILING)
        with announced():
            fault = _build(folder)
        if is_sealed(folder):
            return folder
    log.warning(
        "The compiled analysis cannot be kept (%s), so results will come late. If this recurs, "
        "set NUMBA_CACHE_DIR to a folder with room that this user can write to.",
        fault,
    )
    return None


def _build(folder: Path) -> str:
    """Returns what the builder said of any failure.

    It is a process of its own, since compiling takes memory that is never given back; and in a
    session of its own, so that Ctrl-C finishes an archive without ending it.
    """
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        said = subprocess.run(
            [sys.executable, "-P", "-m", "nodes.kernels.build", str(folder)],
            env=os.environ | {"PYTHONPATH": path, "PYTHONOPTIMIZE": ""},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            check=False,
        ).stderr.decode(errors="replace")
    except OSError as error:
        return str(error)
    log.debug("The compiler said: %s", said)
    lines = said.strip().splitlines() or ["the compiler was stopped"]
    return next((line for line in reversed(lines) if "Error" in line), lines[-1]).strip()
