"""From devices' clocks and arrival times to the host's timeline."""
