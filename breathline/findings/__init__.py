"""What `evaluate` and `coherence` found, as text and as figures."""
