"""Functions that JAX cannot trace: their derivatives by differences, and the way into a traced program."""
