"""Samples and results into an archive."""
