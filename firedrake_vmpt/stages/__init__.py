"""Sequences of meshes and parameters."""
