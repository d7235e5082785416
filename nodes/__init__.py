"""Signal processing and its stream nodes. No I/O and no wall clock."""
