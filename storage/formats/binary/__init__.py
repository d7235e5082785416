"""Readers of binary formats, each through its library."""
