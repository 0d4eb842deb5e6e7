"""Kelner et al., Big-Step-Little-Step."""
