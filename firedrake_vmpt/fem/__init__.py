"""Controls as vectors, and what their elements and nodal values mean."""
