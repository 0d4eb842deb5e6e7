"""Cutting planes: the model, its minimization, and the certified gap that both other problems share."""
