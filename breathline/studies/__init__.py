"""The same people over many days: the summary table, and the report of a study."""
