"""`minimize_max` and its methods."""
