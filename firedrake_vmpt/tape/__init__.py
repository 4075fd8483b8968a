"""The only owner of the tape: evaluates j and its derivatives, and checks them."""
