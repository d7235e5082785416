"""Beats and signal quality from the PPG."""
