"""Breathing while the wearer walks or runs, with the steps taken out."""
