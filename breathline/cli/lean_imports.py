"""Keeps two large libraries that a recording has no use for out of its memory: 50 MB together."""

import sys
from importlib import import_module
from importlib.abc import MetaPathFinder

_UNWANTED = ("dask", "distributed", "pandas")


class _Refusal(MetaPathFinder):
    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name in _UNWANTED:
            raise ModuleNotFoundError(name, name=name)


def import_leanly() -> None:
    """Streamz imports Dask if it is installed, and pyarrow imports pandas to see whether a list is
    a Series. Each asks only once. Whatever needs them can still import them afterwards."""
    sys.meta_path.insert(0, refusal := _Refusal())
    try:
        import_module("streamz")
        import_module("pyarrow").array([0])
    finally:
        sys.meta_path.remove(refusal)
