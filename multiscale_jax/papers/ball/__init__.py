"""Carmon et al., Thinking Inside the Ball."""
