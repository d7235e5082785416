"""Readers of the text that devices and their programs write, each with a header of its own."""
