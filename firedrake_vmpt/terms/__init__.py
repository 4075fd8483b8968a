"""The features that are terms of the problem, each in one file. See ``problem/term.py``."""
