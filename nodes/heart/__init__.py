"""Heart rate from every source, and its variability."""
