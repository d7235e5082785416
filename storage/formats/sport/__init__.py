"""Readers of what sport watches and bike computers record."""
