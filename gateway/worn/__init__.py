"""Real devices as sources: found, connected, decoded and timed."""
