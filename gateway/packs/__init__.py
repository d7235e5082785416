"""All that one subject wears, as one stream of batches."""
