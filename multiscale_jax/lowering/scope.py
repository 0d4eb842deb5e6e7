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
from ..reading.subgradients import squared
from ..reading.tracing import Traced
from . import piecewise
from .constants import known
from .expression import Expression, Term, Unreadable, joined, unknowns
from .hinges import as_atoms
from .linear import as_expression, operands, spread
from .signs import limits_of
from .values import Expressions, Kind, Value

# How many steps back a function in pieces is followed to another root.
_DEEPEST = 32


def _results_of(atom: Remainder, inputs: Expression, count: int) -> Expression:
    return Term(atom, inputs, count, limits=lambda: limits_of(atom.excerpt, atom.constants)).results()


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
        self.rerooted: dict[tuple[Value, Value], piecewise.Piecewise] = {}  # by a value and its other root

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
        return _results_of(Remainder(constants, excerpt), inputs, count)

    def curve(self, output: int, root: Value) -> Expression:
        for is_input in (self.is_affine, lambda name: self.values[name] is root):
            excerpt, constants, inputs = self.excerpt(output, is_input)
            if len(excerpt.inputs) == 1 and inputs.size == self.program.size(output):
                return _results_of(Curve(constants, excerpt), inputs, inputs.size)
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

    def pieces(self, node: Node) -> tuple[Value, piecewise.Piecewise]:
        """The node as a function in pieces of one value: its operands' root, or failing that a later one."""
        moving = [self.values[name] for name in node.inputs if name in self.values]
        roots = dict.fromkeys([*(value.root for value in moving), *map(self._unscaled, moving)])
        for root in roots:
            if is_float(self.program.avals[root.name]):
                with contextlib.suppress(Unreadable):
                    return root, self._combined(node, root, _DEEPEST)
        raise Unreadable

    def _unscaled(self, value: Value) -> Value:
        """The value of which this one is a shifted multiple. So v − 1 and −v − 1 get the same root."""
        for _ in range(_DEEPEST):
            node = self.program.makers.get(value.name)
            if node is None or node.name not in ("add", "sub", "neg", "mul", "div"):
                break
            moving = [self.values[name] for name in node.inputs if name in self.values]
            is_divisor = node.name == "div" and node.inputs[1] in self.values
            if len(moving) > 1 or is_divisor or self.shape(moving[0].name) != self.shape(value.name):
                break
            value = moving[0]
        return value

    def _pieces_about(self, name: int, root: Value, depth: int) -> piecewise.Piecewise:
        value = self.values[name]
        if value is root:
            return piecewise.ROOT
        if value.root is root and value.pieces is not None:
            return value.pieces
        if name < root.name or not depth:  # names rise through the program
            raise Unreadable
        if (value, root) not in self.rerooted:
            self.rerooted[value, root] = self._combined(self.program.makers[name], root, depth - 1)
        return self.rerooted[value, root]

    def _combined(self, node: Node, root: Value, depth: int) -> piecewise.Piecewise:
        shape, dtype = self.shape(root.name), self.program.avals[node.outputs[0]].dtype
        base = squared(self.program, node)
        kind, inputs = (node.name, node.inputs) if base is None else ("square", (base,))
        if kind not in piecewise.KINDS or self.shape(node.outputs[0]) != shape or dtype.kind == "c":
            raise Unreadable
        parts = {name: self._pieces_about(name, root, depth) for name in inputs if name in self.values}
        fixed = lambda name: piecewise.constant(spread(self.data[name], self.shape(name), shape, self.dtype))
        size = self.program.size(root.name)
        like = namespace_for(size).zeros(size, self.dtype)
        return piecewise.combined(kind, [parts.get(name) or fixed(name) for name in inputs], like, dtype)

    def from_pieces(self, name: int, root: Value, pieces: piecewise.Piecewise) -> Value:
        if not pieces.knots:
            raise Unreadable
        return Value(name, needs=[root], build=functools.partial(as_atoms, pieces), root=root, pieces=pieces)
