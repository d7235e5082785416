"""Judging methods against a reference."""
