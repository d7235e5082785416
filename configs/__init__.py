"""Commented presets and deployment files."""
