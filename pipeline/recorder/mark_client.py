"""Where `find_site` used to be."""

from pipeline.recorder.clients.registry import find_site

__all__ = ["find_site"]
