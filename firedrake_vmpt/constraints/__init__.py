"""The user's bounds and constraints, turned into one admissible set."""
