"""The convex functions that a standard form is made of."""
