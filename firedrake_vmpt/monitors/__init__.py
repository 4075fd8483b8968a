"""Ways to watch a run and to save it."""
