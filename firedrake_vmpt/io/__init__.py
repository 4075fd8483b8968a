"""Observers of a run: its history, progress table, callbacks, plots and checkpoints."""
