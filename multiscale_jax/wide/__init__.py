"""A primal-dual gradient method, for maxima and fits with too many unknowns for a matrix. It runs on the host."""
