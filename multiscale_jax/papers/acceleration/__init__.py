"""Monteiro-Svaiter acceleration, which the Ball and Parallel papers share."""
