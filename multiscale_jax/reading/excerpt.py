"""A part of a program, as a function of its own."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .program import Graph, Program


class Excerpt(NamedTuple):
    """The nodes that lead from `inputs` and `constants` to `output`, by their places in the program's graph."""

    program: Program
    places: tuple[int, ...]
    inputs: tuple[int, ...]
    constants: tuple[int, ...]
    output: int

    @staticmethod
    def of(program: Program, output: int, is_input: Callable[[int], bool], data: Mapping[int, Any]) -> "Excerpt":
        """All that `output` is computed from, back to the inputs and to the names in `data`."""
        wanted, places = {output}, []
        for at, node in reversed(list(enumerate(program.graph.nodes))):
            if any(name in wanted and name not in data and not is_input(name) for name in node.outputs):
                places.append(at)
                for step in Graph((), (node,), ()).walk():
                    wanted.update(step.inputs, *(body.outputs for body in step.bodies))
        constants = tuple(sorted(name for name in wanted if name in data and name not in program.fixed))
        return Excerpt(program, tuple(places[::-1]), tuple(sorted(filter(is_input, wanted))), constants, output)

    @property
    def graph(self) -> Graph:
        return Graph(self.inputs, tuple(self.program.graph.nodes[at] for at in self.places), (self.output,))

    @property
    def size(self) -> int:
        return sum(map(self.program.size, self.inputs))

    def values(self, constants: list) -> dict[int, Any]:
        return self.program.fixed | dict(zip(self.constants, constants, strict=True))

    def split(self, u: Array) -> list[Array]:
        """Its inputs, from all their entries in one array."""
        avals = [self.program.avals[name] for name in self.inputs]
        parts = jnp.split(u.ravel(), np.cumsum([aval.size for aval in avals])[:-1])
        return [part.reshape(aval.shape).astype(aval.dtype) for part, aval in zip(parts, avals, strict=True)]
