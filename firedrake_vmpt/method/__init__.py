"""The method itself, on vectors: the loop, its line search, its phases and its stopping test."""
