"""Filling gaps from the logs of a Movesense Flash."""
