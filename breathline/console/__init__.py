"""The field console: a page that follows a running recorder, and its small HTTP API."""

from breathline.console.server import Console

__all__ = ["Console"]
