"""A seeded generator of small optimisation problems, and the means to compare methods on them."""
