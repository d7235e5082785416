"""The command line: a module for each command, shared flags, and terminal output."""

from breathline.cli.app import main

__all__ = ["main"]
