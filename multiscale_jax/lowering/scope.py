"""The values of a program as far as it has been read, and the ways to make an expression of one."""

import contextlib
import functools
from typing import Any

from ..atoms.remainder import Curve, Remainder
from ..core.control import is_traced
from ..core.placement import namespace_for
from ..kernels.numerics import namespace
from ..reading.excerpt import Excerpt
from ..reading.program import Node, is_float
from ..reading.tracing import Traced
from . import piecewise
from .constants import known
from .expression import Expression, Unreadable, applied, joined, unknowns
from .linear import as_expression, operands
from .values import Expressions, Kind, Value


class Scope:
    """`data` has the values that do not depend on x, and `values` those that do."""

    def __init__(self, fn: Traced) -> None:
        self.program, self.expressions = fn.program, Expressions()
        x, *others = fn.program.graph.inputs
        self.dtype, size = fn.program.avals[x].dtype, fn.program.size(x)
        given = fn.constants() | dict(zip(others, fn.passed, strict=True))
        self.data = {name: known(value) for name, value in given.items()}
        self.unknowns = unknowns(size, self.dtype)
        self.x = Value(x, Kind.AFFINE, False, build=lambda: self.unknowns)
        self.values = {x: self.x}

    def flat(self, value: Any) -> Expression:
        return as_expression(value, self.dtype)

    def shape(self, name: int) -> tuple[int, ...]:
        return self.program.avals[name].shape

    def excerpt(self, output: int, is_input: Any) -> tuple[Excerpt, list, Expression]:
        excerpt = Excerpt.of(self.program, output, lambda name: name in self.values and is_input(name), self.data)
        inputs = joined([self.expressions.of(self.values[name]) for name in excerpt.inputs])
        return excerpt, [self.data[name] for name in excerpt.constants], inputs

    def is_affine(self, name: int) -> bool:
        return self.values[name].kind is Kind.AFFINE

    def remainder(self, output: int, is_input: Any = None) -> Expression:
        count = self.program.size(output)
        is_input = is_input or (self.is_affine if count == 1 else lambda name: name == self.x.name)
        excerpt, constants, inputs = self.excerpt(output, is_input)
        return applied(Remainder(constants, excerpt), inputs, count)

    def curve(self, output: int, root: Value) -> Expression:
        for is_input in (self.is_affine, lambda name: self.values[name] is root):
            excerpt, constants, inputs = self.excerpt(output, is_input)
            if len(excerpt.inputs) == 1 and inputs.size == self.program.size(output):
                return applied(Curve(constants, excerpt), inputs)
        return self.remainder(output)

    def smooth(self, name: int, root: Value | None = None) -> Value:
        if root is None:
            return Value(name, Kind.SMOOTH, False, build=lambda: self.remainder(name), remainders=1)
        return Value(name, Kind.CURVE, False, (), lambda: self.curve(name, root), root, None, remainders=1)

    def known_data(self, name: int) -> Any:
        """`None` if it is traced, or depends on x."""
        data = self.data.get(name)
        return None if is_traced(data) else data

    def is_outside(self, name: int) -> bool:
        """Whether this branch of a `where` only marks the outside of a domain."""
        data = self.known_data(name)
        return data is not None and not namespace(data).isfinite(data).any()

    def shared_root(self, node: Node, moving: list[Value]) -> Value | None:
        is_alike = lambda value: value.root is moving[0].root and self.shape(value.name) == self.shape(node.outputs[0])
        return moving[0].root if moving and all(map(is_alike, moving)) else None

    def spread(self, node: Node, args: Any) -> list:
        return operands(self.program, node, args, self.dtype)

    def pieces(self, node: Node, args: list, moving: list[Value], kind: str) -> tuple[Value, piecewise.Piecewise]:
        """The node as a function of its operands' root; or failing that, of its one operand."""
        shape, root = self.shape(node.outputs[0]), self.shared_root(node, moving)
        fixed = lambda arg, name: piecewise.constant(self.spread(node._replace(inputs=(name,)), [arg])[0])
        parts = [
            arg if isinstance(arg, Value) else fixed(arg, name) for arg, name in zip(args, node.inputs, strict=True)
        ]
        size = self.program.size(node.outputs[0])
        like = namespace_for(size).zeros(size, self.dtype)
        combined = lambda of: piecewise.combined(kind, [of(p) if isinstance(p, Value) else p for p in parts], like)
        if root is not None and all(value.pieces is not None for value in moving):
            with contextlib.suppress(Unreadable):
                return root, combined(lambda value: value.pieces)
        if (
            len(set(moving)) > 1
            or self.shape(moving[0].name) != shape
            or not is_float(self.program.avals[moving[0].name])
        ):
            raise Unreadable
        return moving[0], combined(lambda _: piecewise.ROOT)

    def from_pieces(self, name: int, root: Value, pieces: piecewise.Piecewise) -> Value:
        return Value(name, needs=[root], build=functools.partial(piecewise.as_atoms, pieces), root=root, pieces=pieces)
