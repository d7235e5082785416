"""Breathing and vital signs of a group in the field. docs/reference/api.md shows the API at work.

These names are the public API. The packages beside this one are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from breathline import floors

if TYPE_CHECKING:
    from breathline.api.analysis import Results, analyze, read
    from breathline.api.archive import Archive, open_archive
    from breathline.api.live import subscribe
    from breathline.api.study import Study, open_study
    from bus.messages.records import Batch, Block, Channel
    from bus.plumbing.errors import BreathlineError, InputError
    from bus.plumbing.options import Options
    from bus.version import __version__
    from nodes.catalog import register_node
    from nodes.core import Core, WindowCore
    from nodes.frame import Frame, Signal, Window
    from nodes.stream import Source
    from storage.recording import Recording

__all__ = [
    "Archive", "Batch", "Block", "BreathlineError", "Channel", "Core", "Frame", "InputError",
    "Options", "Recording", "Results", "Signal", "Source", "Study", "Window", "WindowCore",
    "__version__", "analyze", "open_archive", "open_study", "read", "register_node", "subscribe",
]  # fmt: skip

# Each is imported when first used, so that the command line starts at once.
_HOMES = {
    "breathline.api.analysis": ("Results", "analyze", "read"),
    "breathline.api.archive": ("Archive", "open_archive"),
    "breathline.api.live": ("subscribe",),
    "breathline.api.study": ("Study", "open_study"),
    "bus.plumbing.errors": ("BreathlineError", "InputError"),
    "bus.plumbing.options": ("Options",),
    "bus.messages.records": ("Batch", "Block", "Channel"),
    "bus.version": ("__version__",),
    "nodes.catalog": ("register_node",),
    "nodes.core": ("Core", "WindowCore"),
    "nodes.frame": ("Frame", "Signal", "Window"),
    "nodes.stream": ("Source",),
    "storage.recording": ("Recording",),
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                floors.claim_for(module)
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'breathline' has no attribute '{name}'")
