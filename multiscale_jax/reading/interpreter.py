"""Running a program again, with a subclass's own meaning for each primitive."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .program import CUSTOM_RULES, Graph, Node, Program

# Numbers that the intermediate values of one batch may hold.
BATCH_BUDGET = 2**24


class Interpreter:
    """Walks the graph and rebuilds its loops and branches. A value may be any pytree that stands for an array."""

    def __init__(self, program: Program, constants: dict[int, Any]) -> None:
        self.program = program
        self.values = {name: self.constant(value) for name, value in constants.items()}

    def constant(self, array: Any) -> Any:
        return array

    def array(self, value: Any) -> Any:
        """The array that `value` stands for."""
        return value

    def carried(self, value: Any, name: int) -> Any:
        """`value` in the one form that every pass of a loop, or every branch, must share."""
        aval = self.program.avals[name]
        return jnp.asarray(value, aval.dtype) if getattr(aval, "weak_type", False) else value

    def apply(self, node: Node, args: list) -> list:
        return node.bind(*args)

    def run(self, graph: Graph, args: Sequence) -> list:
        values = self.values
        values.update(zip(graph.inputs, args, strict=True))
        for node in graph.nodes:
            is_flow = node.bodies and node.name not in CUSTOM_RULES
            step = getattr(self, f"_{node.name}") if is_flow else self.apply
            values.update(zip(node.outputs, step(node, [values[name] for name in node.inputs]), strict=True))
        return [values[name] for name in graph.outputs]

    def _all_carried(self, values: Sequence, names: Sequence[int]) -> list:
        return [self.carried(value, name) for value, name in zip(values, names, strict=False)]

    def _cond(self, node: Node, args: list) -> list:
        branch = lambda body: lambda: self._all_carried(self.run(body, args[1:]), node.outputs)
        return lax.switch(self.array(args[0]), [branch(body) for body in node.bodies])

    def _while(self, node: Node, args: list) -> list:
        test, body = node.bodies
        first, last = len(test.inputs) - len(node.outputs), len(args) - len(node.outputs)
        return lax.while_loop(
            lambda carry: self.array(self.run(test, [*args[:first], *carry])[0]),
            lambda carry: self._all_carried(self.run(body, [*args[first:last], *carry]), node.outputs),
            self._all_carried(args[last:], node.outputs),
        )

    def _scan(self, node: Node, args: list) -> list:
        (body,), state = node.bodies, self.program.state_of(node)

        def step(carry: list, slices: list) -> tuple[list, list]:
            out = self._all_carried(self.run(body, [*args[: state.start], *carry, *slices]), body.outputs)
            return out[: len(carry)], out[len(carry) :]

        options = {name: node.params[name] for name in ("length", "reverse", "unroll")}
        # A gradient would store the values of every step. Where they are too many it computes them again.
        widest = max((self.program.size(name) for inner in body.walk() for name in inner.outputs), default=0)
        each = jax.checkpoint(step, prevent_cse=False) if widest * options["length"] > BATCH_BUDGET else step
        carry, stacked = lax.scan(each, self._all_carried(args[state], node.outputs), args[state.stop :], **options)
        return [*carry, *stacked]
