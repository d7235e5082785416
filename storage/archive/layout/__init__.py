"""An archive's folders, columns and file encoding, and how they reach the disk."""
