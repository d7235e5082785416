"""The list of people that outlives a day, and what follows from it."""
