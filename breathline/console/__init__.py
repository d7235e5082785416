"""The field console: a page that follows a running recorder, and its small HTTP API."""

from typing import TYPE_CHECKING, Any

__all__ = ["Console"]

if TYPE_CHECKING:
    from breathline.console.server import Console
else:
    # The terminal's table shares this folder's view of a recording, and needs no web server.
    def __getattr__(name: str) -> Any:
        if name != "Console":
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        from breathline.console.server import Console

        return Console
