"""Where the kernels' machine code is kept between runs.

Numba's own cache misses a change in another file, trusts a damaged one, and can be muddled by two
writers. So all kernels are built at once, into a folder that is named after everything they depend
on and is sealed with a checksum.
"""

import hashlib
import logging
import os
import shutil
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock
from platformdirs import user_cache_path, user_state_path

from bus.plumbing.scratch import check_writable, scratch_folder

log = logging.getLogger("breathline.nodes")

SOURCE = Path(__file__).resolve().parents[1]
COMPILING = "Compiling the analysis for this computer, once. Results and their alerts wait for it."
compiling = threading.Event()  # set meanwhile
_SEAL = "seal"
_IN_THE_INSTALL = SOURCE / "__pycache__"


def _hashed(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


# As they were imported: the files may be upgraded under a running program.
FILES = sorted(SOURCE.rglob("[!.]*.py"))
_CONTENTS = _hashed(*(path.read_bytes() for path in FILES))
_DATES = str([path.stat().st_mtime_ns for path in FILES])


def name() -> str:
    """Differs wherever one processor's machine code might: by source and libraries."""
    import numba
    import numpy

    dates = _DATES if numba.version_info.short < (0, 68) else ""  # which its cache then goes by
    facts = _CONTENTS, dates, sys.version, numba.__version__, numpy.__version__
    return _hashed(*map(os.fsencode, facts))


def _family() -> str:
    """Of the stores of one install on one kind of processor. Others' are never touched."""
    import numba
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    config: Any = numba.config
    processor = config.CPU_NAME or binding.get_host_cpu_name(), config.CPU_FEATURES or features
    return "kernels-" + _hashed(*map(os.fsencode, (str(SOURCE), sys.prefix, *processor)))


def _places() -> list[Path]:
    """In order of preference. A system service may be able to write only to its state folder."""
    own = f"{_family()}-{getattr(os, 'getuid', str)()}"  # Windows has no such number
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own).absolute()]
    users = (folder("breathline", False) for folder in (user_cache_path, user_state_path))
    return [place / own for place in (_IN_THE_INSTALL, *users)]


def serves_all_users(folder: Path) -> bool:
    return folder.is_relative_to(_IN_THE_INSTALL)


def _installed() -> Path | None:
    """A store that any user built inside the install, where only its owners can write."""
    with suppress(OSError):
        return next(filter(is_sealed, _IN_THE_INSTALL.glob(f"{_family()}-*/{name()}")), None)
    return None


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
        check_writable(place)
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
        if is_sealed(folder := place / name()) or _adopt(folder):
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


def fill(folder: Path, write: Callable[[Path], bool]) -> None:
    """Unless another process does it first. The folders of earlier versions go.

    `write` is given an empty folder, and says whether it has put a sealed store there.
    """
    with FileLock(folder.with_name("lock")):
        if is_sealed(folder):
            return
        for stale in filter(Path.is_dir, folder.parent.iterdir()):
            shutil.rmtree(stale, ignore_errors=True)
        with scratch_folder(folder.parent) as aside:
            if write(aside):
                aside.rename(folder)


def _adopt(folder: Path) -> bool:
    """Copy the installed store, if there is one: numba reads only where it could also write."""
    if source := _installed():
        with suppress(OSError):
            fill(folder, partial(_copy, source))
    return is_sealed(folder)


def _copy(source: Path, aside: Path) -> bool:
    for path in filter(Path.is_file, source.rglob("*")):  # without their modes, maybe read-only
        (aside / path.parent.relative_to(source)).mkdir(exist_ok=True)
        shutil.copyfile(path, aside / path.relative_to(source))
    return is_sealed(aside)


def _build(folder: Path) -> str:
    """Returns what the builder said of any failure.

    It is a process of its own, since compiling takes memory that is never given back; and in a
    session of its own, so that Ctrl-C finishes an archive without ending it.
    """
    # Our packages come first: the user's script may bear the name of one.
    path = os.pathsep.join(map(os.path.abspath, (str(SOURCE.parent), *sys.path)))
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
