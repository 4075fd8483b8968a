"""The optimisation loop and its data. Nothing here imports Firedrake."""
