"""Making a damaged journal or ledger sound again, when a writer opens the archive."""
