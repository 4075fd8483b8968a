"""Solvers of the quadratic subproblem. Nothing here imports Firedrake."""
