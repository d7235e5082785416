"""Tables and signals out of an archive."""
