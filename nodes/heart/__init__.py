"""Heartbeats from the ECG, heart rate from every source, and its variability."""
