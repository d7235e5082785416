"""Breathing and vital signs of a group in the field."""
