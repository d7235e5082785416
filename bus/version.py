"""The software's version, as archives and reports record it."""

__version__ = "0.1.0"
