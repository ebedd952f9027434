"""`StateSpace`, its regimes and its Ops."""
