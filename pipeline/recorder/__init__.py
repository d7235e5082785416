"""From the broker into the journal, through the graphs, into the archive."""
