"""The dual active-set method that solves small quadratic programs under `jit`."""
