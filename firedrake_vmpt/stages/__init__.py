"""Continuation: stages, adaptation and refinement."""
