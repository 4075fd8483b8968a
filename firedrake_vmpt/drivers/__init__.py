"""The entry points: the arguments of users go in, and a result comes out."""
