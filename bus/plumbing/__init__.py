"""What all floors share: errors, limits, names, settings tables, SQLite and tasks."""
