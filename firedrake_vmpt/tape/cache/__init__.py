"""Replay of a tape without repeated work."""
