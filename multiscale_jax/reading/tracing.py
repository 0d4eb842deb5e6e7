"""A user's function as a program plus its data. It is traced at every call, so it is never stale."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.compiling import query
from ..core.control import held_fixed, is_staging, is_traced, record, static
from ..core.inputs import as_array, is_array
from ..core.variables import Layout, join_arrays, split_arrays
from ..core.varying import unmarked
from ..kernels.numerics import PyTree
from .interpreter import BATCH_BUDGET, Interpreter
from .poles import has_crossed, poles, sides
from .program import Program, read
from .rounding import Rounded, Rounding, half_unit
from .subgradients import Subgradients


@record
class Traced:
    """A function of a flat vector and, for losses and samples, of one more argument."""

    arrays: list[Array]  # that it closes over
    numbers: list[Array]
    passed: list[Array]
    program: Program = static()
    width: int = static()  # the most numbers that one evaluation holds in one array
    row_width: int = static()  # the same, of those that are computed from the row
    home: Array | None = None  # the sides of its poles on which it is defined; if it takes a row, a point there

    def constants(self) -> dict[int, Any]:
        return self.program.constants(self.arrays, self.numbers)

    def __call__(self, x: Array, *row: PyTree) -> Array:
        run = Subgradients(self.program, self.constants())
        value = jnp.asarray(run.run(self.program.graph, [x, *jax.tree.leaves(row), *self.passed])[0], x.dtype)
        if self.home is None:
            return value
        home = self._sides_at(jnp.asarray(self.home), *row) if row else self.home
        return value * jnp.where(has_crossed(home, self._sides(run)), x.dtype.type(jnp.nan), x.dtype.type(1))

    def _sides(self, run: Interpreter) -> Array | None:
        return sides(self.program, self.program.graph, self.program.graph.inputs[:1], run.values)

    @query
    def _sides_at(self, x: Array, *row: PyTree) -> Array | None:
        run = Subgradients(self.program, self.constants())
        run.run(self.program.graph, [x, *jax.tree.leaves(row), *self.passed])
        return self._sides(run)

    def kept_beside(self, x: Array, takes_a_row: bool = False) -> "Traced":
        """The same, but NaN beyond any pole that a step from x would have to jump."""
        if not any(poles(self.program, self.program.graph, self.program.graph.inputs[:1])):
            return self
        fixed, x = held_fixed((self, x))
        home = x if takes_a_row else fixed._sides_at(jnp.asarray(x) if is_traced(fixed) or is_staging() else x)
        return dataclasses.replace(self, home=jnp.asarray(home))

    def rounded(self, x: Array, *row: PyTree) -> Rounded:
        """The value as computed, and a bound on its error, which is infinite if the bound itself overflows."""
        exact = [Rounded(leaf, None) for leaf in (*jax.tree.leaves(row), *self.passed)]
        (out,) = Rounding(self.program, self.constants()).run(self.program.graph, [Rounded(x, half_unit(x)), *exact])
        error = jnp.zeros_like(out.value, x.dtype) if out.error is None else out.error
        return Rounded(out.value, jnp.where(jnp.isnan(error), jnp.inf, error))

    def rounding(self, x: Array, *row: PyTree) -> Array:
        """A bound on the error of the value as computed."""
        return self.rounded(x, *row).error  # type: ignore[return-value]

    @property
    def batch_limit(self) -> int:
        """How many evaluations fit in memory at once."""
        return max(1, BATCH_BUDGET // self.width)

    @property
    def row_limit(self) -> int:
        """The same for rows at one x, which share what is not computed from the row."""
        return max(1, BATCH_BUDGET // self.row_width)

    @property
    def is_opaque(self) -> bool:
        return self.program.is_opaque


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=getattr(array, "weak_type", False))


def as_one_vector(result: PyTree, name: str) -> Array:
    """The entries of what a function returned, leaf after leaf."""
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)]
    if not leaves or any(leaf.dtype == bool for leaf in leaves):
        returned = "booleans" if leaves else repr(result)
        raise TypeError(f"{name} must return numbers, not {returned}. For g(x) <= limit, return g(x) - limit.")
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)


def _make_jaxpr(call: Callable[..., Any], specs: tuple, name: str, is_scalar: bool) -> Any:
    def checked(x: Array, *rest: PyTree) -> Array:
        out = call(x, *rest)
        if not is_scalar:
            out = as_one_vector(out, name)
        elif not (is_array(out) or isinstance(out, int | float)) or jnp.ndim(out):
            raise ValueError(f"{name} must return a scalar, but returned shape {jax.tree.map(jnp.shape, out)}.")
        out = jnp.asarray(out)
        if jnp.issubdtype(out.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must return a real number, not {out.dtype}.")
        if jnp.issubdtype(out.dtype, jnp.floating) and not out.weak_type and out.dtype.itemsize < x.dtype.itemsize:
            raise TypeError(f"{name} returns {out.dtype} for an x0 in {x.dtype}. Use one precision for both.")
        return out.astype(x.dtype)

    try:
        return jax.make_jaxpr(checked)(*specs)
    except (TypeError, ValueError) as error:
        shapes = [leaf.shape for leaf in jax.tree.leaves(specs[1:])]
        error.add_note(f"Raised by {name} for an x0 of size {specs[0].size} and other arguments of shapes {shapes}.")
        raise


def trace(
    fn: Callable[..., Any], x: Any, layout: Layout, row: tuple, args: tuple, name: str, is_scalar: bool = True
) -> Traced:
    """Read `fn(x, *row, *args)`. Integers, strings and functions in `args` are part of its structure."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {type(fn).__name__}.")
    passed, frame = split_arrays(args, lambda leaf: isinstance(leaf, Array | float))
    passed = [leaf if isinstance(leaf, Array) else jax.device_put(leaf) for leaf in passed]
    specs = (jax.ShapeDtypeStruct(x.shape, x.dtype), *jax.tree.map(_spec, (row, passed)))
    call = lambda x, row, passed: fn(layout.unravel(x), *row, *join_arrays(passed, frame))
    program, arrays, numbers = read(_make_jaxpr(call, specs, name, is_scalar))
    inputs = program.graph.inputs[: 1 + len(jax.tree.leaves(row))]
    widest = lambda names: max([1, *map(program.size, names)])
    from_row = program.reached_from(inputs[1:]) - set(inputs)
    with jax.ensure_compile_time_eval():
        arrays = [array if jnp.iscomplexobj(array) else as_array(array, name) for array in unmarked(arrays)]
    return Traced(arrays, numbers, passed, program, widest(program.reached_from(inputs)), widest(from_row))  # type: ignore[arg-type]
