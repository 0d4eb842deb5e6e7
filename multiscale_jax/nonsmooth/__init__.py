"""`minimize_nonsmooth` and its methods."""
