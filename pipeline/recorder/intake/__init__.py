"""From the broker into the journal: what waits, what is taken, and when it is confirmed."""
