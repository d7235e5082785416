"""Long, seeded fuzzing of our own parsers. The tests run a short part of each."""
