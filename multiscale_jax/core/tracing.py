"""A user's function as a program plus its data, so that the data is never compiled in."""

import collections
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ..kernels.numerics import PyTree
from .control import is_traced, record, static
from .fingerprint import fingerprint
from .inputs import as_array, is_array
from .variables import Layout, join_arrays, split_arrays

_KEPT_TRACES = 32
# Numbers that the intermediate values of one batch may hold.
_BATCH_BUDGET = 2**24

_traces: collections.OrderedDict[Any, tuple[list, Any]] = collections.OrderedDict()


@record
class Traced:
    """A scalar function of a flat vector and, for losses and samples, of one more argument.

    `parameters` holds every other array that it reads, whether passed or closed over.
    """

    parameters: tuple[list[Array], list[Array]]
    program: Any = static()
    width: int = static()  # the most numbers that one evaluation holds in one array
    row_width: int = static()  # the same, of those that are computed from the row

    def __call__(self, x: Array, *row: PyTree) -> Array:
        closed_over, passed = self.parameters
        return jaxpr_as_fun(ClosedJaxpr(self.program, closed_over))(x, *jax.tree.leaves(row), *passed)[0]

    @property
    def batch_limit(self) -> int:
        """How many evaluations fit in memory at once."""
        return max(1, _BATCH_BUDGET // self.width)


def _widest(variables: Iterable) -> int:
    return max((math.prod(getattr(var.aval, "shape", ())) for var in variables), default=1)


def _widest_intermediate(program: Any, inputs: list) -> int:
    """The size of the largest value that is computed from `inputs`, also inside calls and loops."""
    varying, widest = set(inputs), 1
    for equation in program.eqns:
        varies = [not isinstance(var, Literal) and var in varying for var in equation.invars]
        if not any(varies):
            continue
        varying.update(equation.outvars)
        for option in jax.tree.leaves(equation.params):
            inner: Any = getattr(option, "jaxpr", option)
            if hasattr(inner, "eqns"):
                is_call = len(inner.invars) == len(varies)
                passed = list(itertools.compress(inner.invars, varies)) if is_call else inner.invars
                widest = max(widest, _widest_intermediate(inner, passed))
    return max(widest, _widest(varying - set(inputs)))


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=getattr(array, "weak_type", False))


def _make_program(call: Callable[..., Any], specs: tuple, name: str) -> ClosedJaxpr:
    def scalar(x: Array, *rest: PyTree) -> Array:
        out = call(x, *rest)
        if not (is_array(out) or isinstance(out, int | float)) or jnp.ndim(out):
            raise ValueError(f"{name} must return a scalar, but returned shape {jax.tree.map(jnp.shape, out)}.")
        out = jnp.asarray(out)
        if jnp.issubdtype(out.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must return a real number, not {out.dtype}.")
        if jnp.issubdtype(out.dtype, jnp.floating) and not out.weak_type and out.dtype.itemsize < x.dtype.itemsize:
            raise TypeError(f"{name} returns {out.dtype} for an x0 in {x.dtype}. Use one precision for both.")
        return out.astype(x.dtype)

    try:
        return jax.make_jaxpr(scalar)(*specs)
    except (TypeError, ValueError) as error:
        shapes = [leaf.shape for leaf in jax.tree.leaves(specs[1:])]
        error.add_note(f"Raised by {name} for an x0 of size {specs[0].size} and other arguments of shapes {shapes}.")
        raise


def trace(fn: Callable[..., Any], x: Array, layout: Layout, row: tuple, args: tuple, name: str) -> Traced:
    """Trace `fn(x, *row, *args)`, or reuse the last trace if nothing that it depends on has changed.

    Arrays and floats in `args` are arguments of the program. Integers, strings and functions are fixed.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {type(fn).__name__}.")
    passed, frame = split_arrays(args, lambda leaf: isinstance(leaf, Array | float))
    passed = [jnp.asarray(leaf) for leaf in passed]
    specs = (jax.ShapeDtypeStruct(x.shape, x.dtype), *jax.tree.map(_spec, (row, passed)))
    fixed = [kept[1] for kept in frame[1] if kept]
    leaves, structure = jax.tree.flatten(specs)
    # A bound method is a new object at each access.
    identity = (id(getattr(fn, "__func__", fn)), id(getattr(fn, "__self__", None)))
    key = (identity, layout, frame[0], structure, tuple(leaves), jax.config.read("jax_enable_x64"))
    reachable = [getattr(fn, "__func__", fn), getattr(fn, "__self__", None), *fixed]
    marks, found = _traces.pop(key, (None, None))
    if found is None or marks != fingerprint(reachable):
        call = lambda x, row, passed: fn(layout.unravel(x), *row, *join_arrays(passed, frame))
        closed = _make_program(call, specs, name)
        inputs = closed.jaxpr.invars[: 1 + len(jax.tree.leaves(row))]
        width = max(_widest(inputs), _widest_intermediate(closed.jaxpr, inputs))
        row_width = _widest_intermediate(closed.jaxpr, inputs[1:])
        with jax.ensure_compile_time_eval():
            found = ([as_array(const, name) for const in closed.consts], closed.jaxpr, width, row_width)
        marks = fingerprint(reachable)
    if not is_traced(found[0]):
        _traces[key] = (marks or [], found)
        while len(_traces) > _KEPT_TRACES:
            _traces.popitem(last=False)
    return Traced((found[0], passed), *found[1:])
