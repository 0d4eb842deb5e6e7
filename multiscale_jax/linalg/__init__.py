"""Explicit linear maps, and the Newton matrix that they add up to."""
