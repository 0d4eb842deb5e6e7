"""The primal-dual interior-point method, which solves a standard form."""
