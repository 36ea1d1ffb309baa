"""`minimize` against L-BFGS."""
