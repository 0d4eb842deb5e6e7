"""The ready-made fits."""
