"""The settings file: reading it, writing a first one, and checking it against the day."""
