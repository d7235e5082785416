"""Breathing while the wearer is still, from whichever sources can be read."""
