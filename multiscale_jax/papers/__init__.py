"""The papers' methods, each with its baselines and hard instances."""
