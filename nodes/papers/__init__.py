"""The published methods that the default one is measured against."""
