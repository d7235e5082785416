"""Real parts and test signals that several test files share."""
