"""`SmoothedNewton`: one interior-point iteration for kinks and constraints."""
