"""The figures of `evaluate` and `coherence`."""
