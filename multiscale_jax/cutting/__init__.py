"""Cutting planes: `WorkingSet`, `ParallelBundle` and the bundle iteration that they share."""
