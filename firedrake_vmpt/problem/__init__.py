"""Bounds and constraints, turned into an admissible set and the nonlinear rest."""
