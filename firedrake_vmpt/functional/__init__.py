"""j and its derivative from the tape, with all controls as one distributed vector."""
