"""Heart rate from the spectrum of a PPG, also in motion."""
