"""Bubeck et al., Complexity of Highly Parallel Non-Smooth Convex Optimization."""
