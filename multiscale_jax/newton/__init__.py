"""`NewtonCG`, the default of `minimize`."""
