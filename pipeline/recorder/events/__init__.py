"""The events that the recorder makes itself, rather than a gateway or a graph."""
