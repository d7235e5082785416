"""Filling gaps from what a device stored: the holes, the fetch, and each device's protocol."""
