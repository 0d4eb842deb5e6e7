"""`minimize`, `minimize_stochastic` and their methods."""
