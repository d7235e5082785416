"""Playing archives and recordings as packs."""
