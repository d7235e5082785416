"""Readers of files that hold a plain table, whoever wrote it."""
