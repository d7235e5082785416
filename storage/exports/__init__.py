"""Results and signals in the formats that other programs read."""
