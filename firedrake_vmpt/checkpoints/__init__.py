"""Saves a run, and lets it go on from there."""
