"""Our packages have common names, and Python looks beside the user's script first."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
# What a module imports beside `bus` and its own floor. Any other name is free for the user.
_NEEDS = {
    "breathline.api.analysis": ("configs", "nodes", "pipeline", "storage"),
    "breathline.api.archive": ("storage",),
    "breathline.api.study": ("nodes", "pipeline", "storage"),
    "breathline.api.live": ("configs", "gateway", "nodes", "pipeline", "storage"),
}


def put_working_folder_last() -> None:
    """`python -m` puts it first, unlike the installed command."""
    if Path(sys.path[0]).resolve() == Path.cwd() != _ROOT:
        sys.path.append(sys.path.pop(0))


def claim_for(module: str) -> None:
    """See that this module will import our packages, or raise ImportError with the remedy.

    The running script is passed over, whatever its name. Any other file may be a module that the
    user's program means to import.
    """
    for name in ("bus", *_NEEDS.get(module, module.split(".")[:1])):
        ours = PathFinder.find_spec(name, [str(_ROOT)])
        other = _origin(name)
        if not ours or not other or other == _file(ours.origin):
            continue
        if name in sys.modules or other != _script():
            theirs = other.parent if other.stem == "__init__" else other
            raise ImportError(
                f"{theirs} hides Breathline's own package '{name}'. Rename it, for example to "
                f"my_{theirs.name}."
            )
        _load(ours)


def _origin(name: str) -> Path | None:
    if name in sys.modules:
        return _file(getattr(sys.modules[name], "__file__", None))
    return _file(spec.origin) if (spec := find_spec(name)) else None


def _script() -> Path | None:
    """A worker of `multiprocessing` runs it again, under the second name."""
    module = sys.modules.get("__mp_main__"), sys.modules.get("__main__")
    return _file(next(filter(None, (getattr(each, "__file__", None) for each in module)), None))


def _file(path: str | None) -> Path | None:
    return Path(path).resolve() if path else None


def _load(spec: ModuleSpec) -> None:
    assert spec.loader
    sys.modules[spec.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
