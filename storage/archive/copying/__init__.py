"""Reading an archive into a new one, also while it grows."""
