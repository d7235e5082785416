"""The journal, the Parquet archive, and readers and writers of other formats."""
