"""The metrics that users write, and the operators that they become."""
