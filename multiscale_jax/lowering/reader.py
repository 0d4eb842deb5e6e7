"""One walk over a program, which writes its result as atoms of affine maps and a smooth remainder."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..atoms.norms import Norm, Power
from ..atoms.polyhedral import Maximum
from ..atoms.quadratic import Product, Square
from ..atoms.remainder import Curve, Remainder
from ..core.control import is_traced
from ..kernels.numerics import namespace
from ..linalg.maps import summing
from ..reading.excerpt import Excerpt
from ..reading.program import Node, is_float
from ..reading.rounding import ADDING, MOVING
from ..reading.subgradients import axes_last, squared
from ..reading.tracing import Traced
from . import patterns, piecewise
from .constants import is_false, known, run_node
from .expression import Expression, Unreadable, applied, joined, places_of, span, summed, unknowns
from .linear import MOST_ENTRIES, as_expression, by_jacobian, contraction, entrywise, is_affine, linear, spread
from .roots import power_root, square_root
from .values import Expressions, Kind, Value

_ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n"}
_UNCHANGED = {"convert_element_type", "copy", "copy_p", "sharding_constraint", "name"}
_COMPLEX_LINEAR = MOVING | ADDING | {"sub", "neg", "convert_element_type", "complex", "conj", "fft", "real", "imag"}
# Each remainder compiles its own queries, so more than this many are joined into one.
_MOST_REMAINDERS = 4


def _is_complex(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.complexfloating)


class Reader:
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
        seen: dict[Any, list] = {}
        with np.errstate(all="ignore"):
            for node in fn.program.graph.nodes:
                args = [self.values.get(name, self.data.get(name)) for name in node.inputs]
                if not any(isinstance(arg, Value) for arg in args):
                    self.data.update(zip(node.outputs, run_node(self.program, node, args, self.data), strict=True))
                    continue
                # A value that is computed twice is one value, so that r @ r is a square.
                key = (node.name, id(node) if node.bodies else _settings(node), *map(_identity, args))
                seen[key] = seen.get(key) or self._read(node, args)
                self.values.update(zip(node.outputs, seen[key], strict=True))

    @property
    def has_kinks(self) -> bool:
        output = self.values.get(self.program.graph.outputs[0])
        return output is not None and output.has_kinks

    def result(self) -> Expression:
        name = self.program.graph.outputs[0]
        with np.errstate(all="ignore"):
            return self.expressions.of(self.values[name]) if name in self.values else self._flat(self.data[name])

    def as_remainder(self) -> Expression:
        """The whole function, taken to be smooth."""
        return self._remainder(self.program.graph.outputs[0], lambda name: name == self.x.name)

    def _flat(self, value: Any) -> Expression:
        return as_expression(value, self.dtype)

    def _shape(self, name: int) -> tuple[int, ...]:
        return self.program.avals[name].shape

    def _excerpt(self, output: int, is_input: Any) -> tuple[Excerpt, list, Expression]:
        excerpt = Excerpt.of(self.program, output, lambda name: name in self.values and is_input(name), self.data)
        inputs = joined([self.expressions.of(self.values[name]) for name in excerpt.inputs])
        return excerpt, [self.data[name] for name in excerpt.constants], inputs

    def _is_affine(self, name: int) -> bool:
        return self.values[name].kind is Kind.AFFINE

    def _remainder(self, output: int, is_input: Any = None) -> Expression:
        count = self.program.size(output)
        is_input = is_input or (self._is_affine if count == 1 else lambda name: name == self.x.name)
        excerpt, constants, inputs = self._excerpt(output, is_input)
        return applied(Remainder(constants, excerpt), inputs, count)

    def _curve(self, output: int, root: Value) -> Expression:
        for is_input in (self._is_affine, lambda name: self.values[name] is root):
            excerpt, constants, inputs = self._excerpt(output, is_input)
            if len(excerpt.inputs) == 1 and inputs.size == self.program.size(output):
                return applied(Curve(constants, excerpt), inputs)
        return self._remainder(output)

    def _smooth(self, name: int, root: Value | None = None) -> Value:
        if root is None:
            return Value(name, Kind.SMOOTH, False, build=lambda: self._remainder(name), remainders=1)
        return Value(name, Kind.CURVE, False, (), lambda: self._curve(name, root), root, None, remainders=1)

    def _read(self, node: Node, args: list) -> list[Value]:
        program, moving = self.program, [arg for arg in args if isinstance(arg, Value)]
        avals = [program.avals[name] for name in node.outputs]
        if node.name == "stop_gradient":  # as of the largest entry in `logsumexp`, which cancels
            return [self._smooth(node.outputs[0])]
        if any(value.kind is Kind.COMPLEX for value in moving) or any(map(_is_complex, avals)):
            if (found := self._complex(node, moving)) is not None:
                return found
        elif node.name in _UNCHANGED and is_float(avals[0]) and is_float(program.avals[node.inputs[0]]):
            return moving
        elif is_affine(program, node, [isinstance(arg, Value) for arg in args]):
            return [self._linear(node, args, moving, at) for at in range(len(avals))]
        elif len(avals) == 1:
            with contextlib.suppress(Unreadable):
                return [self._nonlinear(node, args, moving)]
        return [self._other(node, name, moving) for name in node.outputs]

    def _other(self, node: Node, name: int, moving: list[Value]) -> Value:
        """The smooth remainder, unless a kink leads to it."""
        inner = patterns.made_by(self.program, node.inputs[0], "abs") if node.name == "log" else None
        moving = moving if inner is None else [self.values[inner.inputs[0]]]
        if node.name == "select_n" and any(map(self._is_outside, node.inputs[1:])):
            moving = [self.values[case] for case in node.inputs[1:] if case in self.values]
        if any(value.has_kinks for value in moving) or patterns.may_kink(self.program, node):
            return Value(name)
        root = self._shared_root(node, moving)
        is_curve = root is not None and root.kind is Kind.AFFINE and patterns.is_curve(self.program, node)
        return self._smooth(name, root if is_curve and inner is None else None)

    def _is_outside(self, name: int) -> bool:
        """Whether this branch of a `where` only marks the outside of a domain."""
        data = self.data.get(name)
        return data is not None and not is_traced(data) and not np.isfinite(data).any()

    def _shared_root(self, node: Node, moving: list[Value]) -> Value | None:
        is_alike = lambda value: value.root is moving[0].root and self._shape(value.name) == self._shape(node.outputs[0])
        return moving[0].root if moving and all(map(is_alike, moving)) else None

    def _spread(self, node: Node, args: Any, shape: tuple[int, ...] | None = None) -> list:
        """Operands as flat arrays or expressions of the result's size."""
        shape = self._shape(node.outputs[0]) if shape is None else shape
        kind = lambda name: self.dtype if is_float(self.program.avals[name]) else self.program.avals[name].dtype
        return [spread(arg, self._shape(name), shape, kind(name)) for arg, name in zip(args, node.inputs, strict=False)]

    def _pieces(self, node: Node, args: list, moving: list[Value], kind: str) -> tuple[Value, piecewise.Piecewise]:
        """The node as a function of its operands' root; or failing that, of its one operand."""
        shape, root = self._shape(node.outputs[0]), self._shared_root(node, moving)
        flat = iter(self._spread(node._replace(inputs=[n for n in node.inputs if n not in self.values]), [a for a in args if not isinstance(a, Value)]))  # fmt: skip
        parts = [arg if isinstance(arg, Value) else piecewise.constant(next(flat)) for arg in args]
        like = np.zeros(self.program.size(node.outputs[0]), self.dtype)
        combined = lambda of: piecewise.combined(kind, [of(p) if isinstance(p, Value) else p for p in parts], like)
        if root is not None and all(value.pieces is not None for value in moving):
            with contextlib.suppress(Unreadable):
                return root, combined(lambda value: value.pieces)
        if len(set(moving)) > 1 or self._shape(moving[0].name) != shape or not is_float(self.program.avals[moving[0].name]):
            raise Unreadable
        return moving[0], combined(lambda _: piecewise.ROOT)

    def _from_pieces(self, name: int, root: Value, pieces: piecewise.Piecewise) -> Value:
        return Value(name, needs=[root], build=functools.partial(piecewise.as_atoms, pieces), root=root, pieces=pieces)

    def _linear(self, node: Node, args: list, moving: list[Value], result: int) -> Value:
        name, kinds = node.outputs[result], {value.kind for value in moving}
        has_kinks, remainders = any(value.has_kinks for value in moving), sum(value.remainders for value in moving)
        root = self._shared_root(node, moving) if node.name in _ENTRYWISE else None
        if not has_kinks and Kind.CURVE in kinds and root is not None:
            return self._smooth(name, root)
        if not has_kinks and (kinds == {Kind.SMOOTH} or remainders > _MOST_REMAINDERS):
            return self._smooth(name)
        found = Value(name, Kind.AFFINE if kinds == {Kind.AFFINE} else Kind.ATOMS, has_kinks, args, remainders=remainders)
        if node.name not in _ENTRYWISE:
            general = lambda: by_jacobian(*self._excerpt(name, lambda other: other in node.inputs))
            found.build = lambda *args: linear(self.program, node, list(args), result, self.dtype) or general()
            return found
        found.build = lambda *args: entrywise(node.name, self._spread(node, args), self.dtype)
        if root is not None and all(value.pieces is not None for value in moving):
            with contextlib.suppress(Unreadable):
                found.root, found.pieces = self._pieces(node, args, moving, node.name)
            if sum(value.has_knots for value in moving) > 1 and found.root is root:  # their kinks may cancel
                merged = self._from_pieces(name, root, found.pieces)  # type: ignore[arg-type]
                merged.under_a_root = found
                return merged
        if root is not None and node.name == "mul":
            at = int(args[0] is moving[0])
            found.multiple = moving[0], spread(args[at], args[at].shape, self._shape(name), self.dtype)
        return found

    def _nonlinear(self, node: Node, args: list, moving: list[Value]) -> Value:
        program, kind, name = self.program, node.name, node.outputs[0]
        if kind == "select_n" and (legs := patterns.legs(program, node)):
            sides = [self.values.get(leg, self.data.get(leg)) for leg in legs]
            flat = lambda *sides: map(self._flat, self._spread(node._replace(inputs=legs), sides))
            return Value(name, needs=sides, build=lambda *sides: applied(Norm(2), joined(list(flat(*sides)))))
        if squared(program, node) is not None or (kind == "mul" and args[0] is args[1]):
            return self._square(node, moving[0])
        if kind in ("sqrt", "cbrt", "pow", "integer_pow") and moving == args[:1]:
            return self._power(node, args)
        if kind in ("reduce_max", "reduce_min"):
            places = axes_last(places_of(self._shape(node.inputs[0])), node.params["axes"])
            places = places.reshape(-1, places.shape[-1]).T
            return self._extreme(node, args, lambda pieces: pieces.take(places.ravel()), len(places))
        if kind in ("mul", "dot_general") and not any(value.has_kinks for value in moving):
            return self._product(node, *moving)
        if kind == "dot_general" and args[0] is args[1] and program.size(name) == 1 and len(self._shape(args[0].name)) == 1:
            squares = self._square(node._replace(outputs=node.inputs[:1]), args[0])
            return Value(name, needs=[squares], build=summed)
        if kind == "argmax" and node.params["axes"] == (0,):
            return self._first_true(node)
        if kind not in piecewise.KINDS or (kind == "select_n" and any(map(self._is_outside, node.inputs[1:]))):
            raise Unreadable
        if not patterns.may_kink(program, node) and not any(value.has_kinks for value in moving):
            raise Unreadable
        if kind in ("max", "min") and len(moving) == 1 and any(map(self._is_outside, node.inputs)):
            return moving[0] if self._shape(moving[0].name) == self._shape(name) else Value(name)
        with contextlib.suppress(Unreadable):
            return self._from_pieces(name, *self._pieces(node, args, moving, kind))
        return self._pair(node, args)

    def _extreme(self, node: Node, needs: list, arrange: Any, pieces: int) -> Value:
        def build(*args: Any) -> Expression:
            if not is_traced((argument := arrange(*args)).offset) and np.isinf(argument.offset).any():
                raise Unreadable
            return applied(Maximum(pieces), argument) if "max" in node.name else -applied(Maximum(pieces), -argument)

        return Value(node.outputs[0], needs=needs, build=build)

    def _pair(self, node: Node, args: list) -> Value:
        """The larger or smaller of two, also where a `where` spells it."""
        if node.name == "select_n" and (test := patterns.made_by(self.program, node.inputs[0], "gt", "ge", "lt", "le")):
            compared = [self.values.get(name) for name in test.inputs]
            for order, is_swapped in ((compared[::-1], False), (compared, True)):
                if len(args) == 3 and all(a is b for a, b in zip(order, args[1:], strict=True)):
                    is_larger = (test.name[0] == "g") != is_swapped
                    kind = jax.lax.max_p if is_larger else jax.lax.min_p
                    return self._pair(node._replace(primitive=kind, inputs=node.inputs[1:]), args[1:])
        if node.name not in ("max", "min"):
            raise Unreadable
        return self._extreme(node, args, lambda *both: joined([*map(self._flat, self._spread(node, both))]), 2)

    def _first_true(self, node: Node) -> Value:
        """The `argmax` of stacked conditions, with which `jnp.select` chooses."""
        names, shape = patterns.stacked(self.program, node.inputs[0]), self._shape(node.outputs[0])
        moving = [self.values[name] for name in names if name in self.values]
        root = self._shared_root(node, moving)
        if root is None or any(value.pieces is None or value.pieces.degree for value in moving):
            raise Unreadable
        fixed = lambda name: piecewise.constant(spread(self.data[name], self._shape(name), shape, bool))
        parts: Any = [self.values[name].pieces if name in self.values else fixed(name) for name in names]
        first = lambda *flags: (xp := namespace(*flags)).stack(xp.broadcast_arrays(*flags)).argmax(axis=0)
        return self._from_pieces(node.outputs[0], root, piecewise.steps(first, parts))

    def _square(self, node: Node, base: Value) -> Value:
        name, inner = node.outputs[0], patterns.made_by(self.program, base.name, "abs", "sqrt")
        source = inner and self.values[inner.inputs[0]]
        if source and is_float(self.program.avals[source.name]):
            if inner.name == "abs":  # type: ignore[union-attr]
                base = source
            elif base.kind is Kind.ATOMS:
                return source
        if base.kind is not Kind.AFFINE and not base.has_kinks:
            raise Unreadable
        build = lambda u: applied(Square(np.ones(u.size, self.dtype)), u)
        found = Value(name, Kind.ATOMS, base.has_kinks, [base], build)
        if base.pieces is not None and base.pieces.degree < 2:
            found.root, found.pieces = base.root, piecewise.combined("square", [base.pieces], None)
            if base.has_knots:
                plain, found = found, self._from_pieces(name, found.root, found.pieces)
                found.under_a_root = plain
        return found

    def _product(self, node: Node, first: Value, second: Value) -> Value:
        if first.kind is not Kind.AFFINE or second.kind is not Kind.AFFINE:
            raise Unreadable
        name, count = node.outputs[0], self.program.size(node.outputs[0])
        if node.name == "mul":
            places = [np.broadcast_to(places_of(self._shape(side)), self._shape(name)) for side in node.inputs]
        else:
            sides = zip(node.inputs, contraction(self.program, node), strict=True)
            left, right = (places_of(self._shape(side)).transpose(axes).reshape(sizes) for side, (axes, sizes) in sides)
            places = np.broadcast_arrays(left[:, :, None], right[:, None])
        if places[0].size * self.unknowns.size > MOST_ENTRIES and places[0].size > max(map(self.program.size, node.inputs)):
            raise Unreadable
        left, right, ones = places[0].ravel(), places[1].ravel(), np.ones(places[0].size, self.dtype)
        added = summing(np.repeat(np.arange(count), len(ones) // max(count, 1)), count, ones)
        (base, scale), (other, more) = (value.multiple or (value, None) for value in (first, second))
        found = Value(name, Kind.ATOMS, False, [first, second])
        found.build = lambda a, b: applied(Product(), joined([a.take(left), b.take(right)])).mapped(added)
        for u, pair, factors in ((base, other, (scale, more)), (first, other, (more,)), (base, second, (scale,))):
            if u is pair and np.array_equal(left, right):
                weights = functools.reduce(lambda a, b: a if b is None else a * b[left], factors, ones)
                found.needs = [u]
                found.build = lambda u, weights=weights: applied(Square(ones), u.take(left)).scaled(weights).mapped(added)
        if node.name == "mul" and self._shared_root(node, [first, second]) is not None:
            with contextlib.suppress(Unreadable):
                found.root, found.pieces = self._pieces(node, [first, second], [first, second], "mul")
        return found

    def _power(self, node: Node, args: list) -> Value:
        name, base = node.outputs[0], args[0]
        power = {"sqrt": 0.5, "cbrt": 1 / 3}.get(node.name) or (args[1] if node.name == "pow" else node.params["y"])
        power = namespace(power).asarray(power, self.dtype)
        if self._shape(base.name) != self._shape(name) or power.size > 1:
            raise Unreadable
        power, is_known = power.reshape(()), not is_traced(power)
        if is_known and power == 1:
            return base
        if is_known and power == 2:
            return self._square(node, base)
        inner = patterns.made_by(self.program, base.name, "abs")
        if base.kind is Kind.ATOMS and inner is None and (not is_known or 0 < power < 1):
            inside = self.expressions.of(base, under_a_root=True)
            root = square_root(inside, self.unknowns) if is_known and power == 0.5 else power_root(inside, power)
            return Value(name, build=lambda: root)
        is_even = inner is not None or (is_known and power % 2 == 0)
        if inner is not None and is_float(self.program.avals[inner.inputs[0]]):
            base = self.values[inner.inputs[0]]
        if is_false(power > 1) or not (base.has_kinks or (is_even and base.kind is Kind.AFFINE)):
            raise Unreadable

        def build(u: Expression) -> Expression:
            ones, is_sound = np.ones(u.size, self.dtype), (power > 1) & (is_even or (span(u)[0] >= 0).all())
            return applied(Power(ones, power * ones), u, is_sound=is_sound)

        # An even power is smooth, and may go on into a remainder.
        return Value(name, Kind.ATOMS, base.has_kinks or inner is not None, [base], build)

    def _complex(self, node: Node, moving: list[Value]) -> list[Value] | None:
        """Complex values are read only on their way from real affine ones to a real part or a modulus."""
        name = node.outputs[0]
        if any(value.kind not in (Kind.AFFINE, Kind.COMPLEX) for value in moving):
            return None
        is_input = lambda other: other != name and self._is_affine(other)
        if node.name == "abs":
            build = lambda: applied(Norm(2), by_jacobian(*self._excerpt(node.inputs[0], is_input)))
            return [Value(name, build=build)]
        is_scaling = len(moving) == 1 and (node.name in ("mul", "dot_general") or (node.name == "div" and node.inputs[1] in self.data))
        if node.name not in _COMPLEX_LINEAR and not is_scaling:
            return None
        if _is_complex(self.program.avals[name]):
            return [Value(output, Kind.COMPLEX, False) for output in node.outputs]
        return [Value(name, Kind.AFFINE, False, build=lambda: by_jacobian(*self._excerpt(name, is_input)))]


def _settings(node: Node) -> Any:
    settings = tuple(node.params.values())
    try:
        hash(settings)
    except TypeError:
        return id(node)
    return settings


def _identity(arg: Any) -> Any:
    return (arg.dtype, arg.item()) if type(arg) is np.ndarray and arg.ndim == 0 else id(arg)
