"""Attaching derivatives to a finished solve, so that it is never unrolled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..kernels.numerics import PyTree, full_precision
from .closures import jvp_of_moving
from .control import is_traced, on_host
from .problem import Problem
from .refusal import refuse_derivative, unknown_tangent
from .solution import OPAQUE_FIELDS, Solution, replace
from .variables import join_arrays, split_arrays

Push = Callable[..., PyTree]


def with_tangent(known: PyTree, inputs: PyTree, rule: Callable[[PyTree, PyTree, Push], Any]) -> PyTree:
    """`known` unchanged, but with the derivative `rule(known, inputs, push)` with respect to `inputs`.

    `push(f)` is the tangent of `f(inputs)`, and `push(f, flag)` that with inputs which move only if `flag` holds. The
    rule returns a tangent for the first item of `known`; the other items are constants that it needs.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def attached(known: PyTree, leaves: list) -> PyTree:
        return known[0]

    @full_precision
    def jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        known, leaves = primals
        moving = {at: dot for at, dot in enumerate(tangents[1]) if not isinstance(dot, SymbolicZero)}

        def push(fn: Callable[[PyTree], Array], moves: Array | None = None) -> Array:
            gated = lambda dot: dot if moves is None or not _is_float(dot) else jnp.where(moves, dot, 0)
            dots = {at: gated(dot) for at, dot in moving.items()}
            return jvp_of_moving(lambda *moved: fn(structure.unflatten(moved)), leaves, dots)[1]

        # Calling `attached` again is what gives higher derivatives.
        out = attached(known, leaves)
        return out, rule((out, *known[1:]), jax.tree.unflatten(structure, leaves), push)

    attached.defjvp(jvp, symbolic_zeros=True)
    return attached(known, leaves)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _sums(inputs: PyTree) -> Array:
    """Numbers that depend on every input."""
    return jnp.stack([jnp.sum(leaf) for leaf in jax.tree.leaves(inputs) if _is_float(leaf)])


def not_a_number(like: Array, push: Push, is_undefined: Callable[[Array], Array], entries: Array) -> Array:
    """A tangent that is NaN in those `entries`, and zero elsewhere.

    In reverse mode it makes every derivative NaN, but only for a cotangent that `is_undefined`. So a result that is
    never used, or is masked out, spoils nothing.
    """
    of_data = lambda inputs: _sums(inputs.data if isinstance(inputs, Problem) else inputs).sum()
    link = jnp.broadcast_to(push(of_data).astype(like.dtype), like.shape)
    poison = lambda flags: jnp.broadcast_to(jnp.where(flags, jnp.nan, 0), like.shape).astype(like.dtype)
    # A linear solve is JAX's public way to give a linear map a transpose that is not derived from it.
    backward = lambda _, cotangent: poison(is_undefined(cotangent))
    return lax.custom_linear_solve(lambda v: v, link, lambda _, __: poison(entries), backward)


def only_if_solved(success: Array, push: Push, formula: Callable[[Push], Array]) -> Array:
    """The tangent `formula(push)`, which holds at a minimizer. Anywhere else the derivative is NaN."""
    # Selections on both sides keep the formula's own NaNs from a batch's other members, in either mode.
    tangent = jnp.where(success, formula(lambda fn: push(fn, success)), 0)
    return tangent + not_a_number(tangent, push, lambda cotangent: ~success & (cotangent != 0).any(), ~success)


def without_derivative(tree: PyTree, inputs: PyTree) -> PyTree:
    """`tree` unchanged, but differentiating it with respect to `inputs` raises."""

    def rule(known: tuple, _: PyTree, push: Push) -> PyTree:
        link = push(_sums)
        return jax.tree.map(lambda leaf: unknown_tangent(leaf, link), known[0])

    arrays, frame = split_arrays(tree, lambda leaf: isinstance(leaf, Array) and _is_float(leaf))
    return join_arrays(with_tangent((arrays,), inputs, rule), frame)


def with_envelope(solution: Solution, inputs: PyTree, witness: PyTree = None, lagrangian: Any = None) -> Solution:
    """Give `value` the derivative of `lagrangian(inputs, witness)`, by the envelope theorem.

    With no witness, that derivative is refused, as those of the other fields always are.
    """
    if not is_traced(inputs):
        return solution
    solution, witness = jax.tree.map(jnp.asarray, (solution, witness))
    fields = vars(solution)
    opaque = without_derivative({name: fields[name] for name in ("x", *OPAQUE_FIELDS)}, inputs)
    if witness is None:
        value = refuse_derivative(without_derivative(solution.value, inputs))
    else:

        def rule(known: tuple, inputs: PyTree, push: Push) -> Array:
            # A second derivative would need that of the witness.
            witness = refuse_derivative(without_derivative(known[2], inputs))
            return only_if_solved(known[1], push, lambda push: push(lambda moved: lagrangian(moved, witness)))

        value = with_tangent((solution.value, solution.success, witness), inputs, rule)
    return replace(solution, value=value, **opaque)


def with_first_derivatives(
    solution: Solution, x: Array, problem: Any, witness: PyTree, lagrangian: Any, x_tangent: Any
) -> Solution:
    """`with_envelope`, and the flat x gets the tangent `x_tangent(problem, witness, push)`."""

    def rule(known: tuple, problem: Any, push: Push) -> Array:
        fixed = refuse_derivative(without_derivative(known[2], problem))
        return only_if_solved(known[1], push, functools.partial(x_tangent, problem, fixed))

    if is_traced(problem):
        x, witness = jax.device_put((x, witness)) if on_host(witness) else (x, witness)
        solution = with_envelope(solution, problem, witness, lagrangian)
        x = with_tangent((x, solution.success, witness), problem, rule)
        solution = replace(solution, x=problem.layout.unravel(x))
    return replace(solution, _x_has_derivative=True)
