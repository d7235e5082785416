"""Respiratory rate: the default method, and the chest band."""
