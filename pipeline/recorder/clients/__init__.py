"""Finding a running recorder from another process, and asking something of it."""
