"""From a kernel's Python to its machine code. Numba is imported when the first one is called."""

import inspect
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, get_args

import numpy as np

from nodes.kernels import store

log = logging.getLogger("breathline.nodes")

Function = Callable[..., Any]

ENTRIES: list[Function] = []  # the kernels of the modules imported so far
# As in numpy, a division by zero gives no exception.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "boundscheck": True,
    "fastmath": False,
    "no_cfunc_wrapper": True,
}
_declared: dict[Function, tuple[Function, dict[str, Any]]] = {}
_loaded: dict[Function, Function] = {}
_lock = threading.Lock()
_from_a_store = threading.Event()  # whether the last kernel came from there
interpreting = ContextVar("interpreting", default=False)


def declare(name: Function, body: Function, **options: Any) -> None:
    """Where compiled code calls `name`, it runs `body`."""
    _declared[name] = body, _OPTIONS | options | {"no_cpython_wrapper": True}


def prepare() -> None:
    """Find or build the store in the background. The program may end without waiting for that."""

    def work() -> None:
        with _lock, suppress(Exception):  # the first kernel will meet the fault, and report it
            stored()

    threading.Thread(target=work, name="kernels", daemon=True).start()


def loaded(function: Function) -> Function:
    """From the store, which is built first if this computer has none."""
    with _lock:
        if function not in _loaded:
            _loaded[function] = _from_store(function) or _from_source(function)
        return _loaded[function]


def _from_store(function: Function) -> Function | None:
    if (folder := stored()) and not folder.is_dir():  # someone has cleared their caches
        stored.cache_clear()
    try:
        if not (folder := stored()):
            return None
        found = compiled(function, folder)
        _from_a_store.set()
        return found
    except Exception:
        log.debug("The compiled analysis cannot be read", exc_info=True)
        return None


def _from_source(function: Function) -> Function:
    _from_a_store.clear()
    with store.announced():
        return compiled(function, None)


def load_ahead(count: int) -> None:
    """Load so many of the `unloaded`. It never raises."""
    for function in unloaded()[:count]:
        try:
            loaded(function)
        except Exception:
            log.debug("A kernel cannot be loaded", exc_info=True)
            ENTRIES.remove(function)  # its node will meet the fault, and report it


def unloaded() -> list[Function]:
    """Kernels whose first call would wait for the store. None until any has been called."""
    return [f for f in ENTRIES if f not in _loaded] if _from_a_store.is_set() else []


@contextmanager
def interpreted() -> Iterator[None]:
    """Meanwhile, kernels that are not loaded run as plain Python here: slowly, but at once."""
    interpreting.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        interpreting.set(False)


@cache
def stored() -> Path | None:
    """The folder of the machine code. Without one, each kernel is compiled when it is needed."""
    import numba

    config: Any = numba.config
    return None if config.DISABLE_JIT else store.ready()


def compiled(function: Function, folder: Path | None) -> Function:
    """Read from numba's cache in `folder`, or compiled into it."""
    import numba

    signature = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(kind)), axes, "C")
        if axes
        else numba.typeof(kind(0))
        for kind, axes in _parameters(function)
    )
    config: Any = numba.config
    others, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        dispatcher: Any = numba.njit(cache=folder is not None, **_OPTIONS)(_linked(function))
    finally:
        config.CACHE_DIR = others  # the program that imports us may use numba too
    if not config.DISABLE_JIT:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    result: Function = dispatcher
    return result


def _linked(function: Function) -> Function:
    """A copy that sees the compiled form of each step that it calls."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if inspect.isfunction(called := names.get(name)) and called in _declared:
            names[name] = _as_step(called)
    return FunctionType(function.__code__, names)


@cache
def _as_step(name: Function) -> Any:
    import numba

    body, options = _declared[name]
    return numba.njit(**options)(_linked(body))


def conformed(function: Function, arguments: Sequence[Any]) -> list[Any]:
    """The arguments in the types that the kernel was compiled for."""
    return [
        np.require(argument, kind, ("C", "A", "W", "E")) if axes else kind(argument)
        for argument, (kind, axes) in zip(arguments, _parameters(function), strict=True)
    ]


@cache
def _parameters(function: Function) -> list[tuple[Any, int]]:
    """Each one's kind of number, and its count of axes."""
    annotations = (each.annotation for each in inspect.signature(function).parameters.values())
    return [get_args(annotation)[1:] or (annotation, 0) for annotation in annotations]
