"""Objectives that add up a curve of each score in A·x + b. Their Hessian AᵀDA takes one product, not two."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.blocks import cache_block, fold_rows
from .primitives import CURVES
from .program import Node, Program
from .rounding import WORTH_COPYING, is_matrix_times_vector
from .shape import AFFINE, degrees, is_linear
from .subgradients import Subgradients
from .tracing import Traced

_ENTRYWISE = CURVES | {"add", "sub", "mul", "neg", "abs", "sign", "max", "min", "clamp", "select_n", "copy"}
_ENTRYWISE |= {"convert_element_type", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"}


class Scores(NamedTuple):
    """Names in the program, where `result` = `matrix`·`coefficients` + `intercept`."""

    result: int
    matrix: int
    coefficients: int
    intercept: int | None


def _is_entrywise(program: Program, node: Node) -> bool:
    if node.name == "custom_jvp_call":
        return all(_is_entrywise(program, step) for step in node.bodies[0].nodes)
    return node.name in _ENTRYWISE or (node.name == "broadcast_in_dim" and program.size(node.inputs[0]) == 1)


def _only_adds_curves(program: Program, scores: int, varying: dict[int, int]) -> bool:
    """Whether no term of the result depends on two of the scores, or on a score and on anything else that varies."""
    apart, added = {scores}, set[int]()
    for node in program.graph.nodes:
        moving = {name for name in node.inputs if name in varying}
        if not moving & (apart | added):
            continue
        keeps_shape = all(program.avals[name].shape == program.avals[scores].shape for name in node.outputs)
        is_inner_product = node.name == "dot_general" and node.params["dimension_numbers"][0] == ((0,), (0,))
        if moving <= apart and keeps_shape and _is_entrywise(program, node):
            apart.update(node.outputs)
        elif is_linear(program, node, [name in varying for name in node.inputs]) or (
            moving <= apart and is_inner_product
        ):
            added.update(node.outputs)
        else:
            return False
    return True


def find_scores(fn: Traced) -> Scores | None:
    """The first product of a tall matrix that enters the objective in that way."""
    program, degree = fn.program, degrees(fn.program)
    if fn.is_opaque or "custom_vjp_call" in program.kinds:
        return None
    for node in program.graph.nodes:
        if not is_matrix_times_vector(program, node):
            continue
        (matrix, coefficients), (result,), intercept = node.inputs, node.outputs, None
        rows, columns = program.avals[matrix].shape
        if matrix in degree or degree.get(coefficients) != AFFINE or rows <= columns:
            continue
        users = [user for user in program.graph.nodes if result in user.inputs]
        if len(users) == 1 and users[0].name == "add":
            other = next((name for name in users[0].inputs if name != result), result)
            if degree.get(other) == AFFINE and program.size(other) == 1:
                result, intercept = users[0].outputs[0], other
        if _only_adds_curves(program, result, degree):
            return Scores(result, matrix, coefficients, intercept)
    return None


class _WithScores(Subgradients):
    def __init__(self, fn: Traced, name: int, scores: Array) -> None:
        super().__init__(fn.program, fn.constants())
        self.name, self.scores = name, scores

    def apply(self, node: Node, args: list) -> list:
        return [self.scores] if node.outputs == (self.name,) else super().apply(node, args)


def _weighted_gram(matrix: Array, weights: Array) -> Array:
    def add(total: Array, rows: tuple[Array, Array], _: Array, fresh: Array) -> Array:
        weighted = (rows[0] * jnp.where(fresh, rows[1], 0)[:, None]).T
        # XLA would fold the transpose into the product. That saves a copy, but a batch of small ones is half as fast.
        return total + (jax.lax.optimization_barrier(weighted) if matrix.size <= WORTH_COPYING else weighted) @ rows[0]

    # Slicing rows that are split over devices would gather them.
    block = max(cache_block(matrix) // 8, 4 * matrix.shape[1]) if jax.device_count() == 1 else len(matrix)
    return fold_rows(add, jnp.zeros((matrix.shape[1],) * 2, weights.dtype), (matrix, weights), block)


def split_hessian(fn: Traced, found: Scores, x: Array, stride: int = 1) -> tuple[Array, Callable[[Array], Array]]:
    """The Hessian of the scores' terms, and the objective with the scores held as they are at x.

    With a `stride`, only a fixed random sample of the rows is read.
    """
    program = fn.program

    def affine_parts(x: Array) -> tuple[Array, Any]:
        run = Subgradients(program, fn.constants())
        run.run(program.graph, [x, *fn.passed])
        parts = [jnp.ravel(run.values[name]) for name in (found.coefficients, found.intercept) if name is not None]
        # A negated matrix would be copied. Its sign goes to the coefficients.
        source = program.negated(found.matrix)
        matrix, sign = (found.matrix, 1) if source is None else (source, -1)
        joined = jnp.concatenate([sign * parts[0], *parts[1:]])
        return joined, (run.values[matrix], run.values[found.result], joined)

    def given(x: Array, scores: Array) -> Array:
        return jnp.asarray(_WithScores(fn, found.result, scores).run(program.graph, [x, *fn.passed])[0], x.dtype)

    jacobian, (matrix, scores, coefficients) = jax.jacfwd(affine_parts, has_aux=True)(x)
    if stride > 1:
        count, columns = len(matrix) // stride, matrix.shape[1]
        rows = stride * np.arange(count) + np.random.default_rng(0).integers(stride, size=count)
        matrix = jnp.asarray(matrix, scores.dtype)[rows]
        sampled = matrix @ coefficients[:columns] + coefficients[columns:].sum()
        scores = jnp.zeros_like(scores).at[rows].set(sampled.astype(scores.dtype))
    bends = jax.jvp(lambda scores: jax.grad(given, 1)(x, scores), (scores,), (jnp.ones_like(scores),))[1]
    bends = bends if stride == 1 else bends[rows] * (len(scores) / len(rows))
    matrix, jacobian = jnp.asarray(matrix, bends.dtype), jacobian.astype(bends.dtype)
    gram = _weighted_gram(matrix, bends)
    if found.intercept is not None:
        edge = (bends @ matrix)[None]
        gram = jnp.block([[gram, edge.T], [edge, bends.sum().reshape(1, 1)]])
    is_direct = (found.coefficients, found.intercept) == (program.graph.inputs[0], None)
    return (gram if is_direct else jacobian.T @ gram @ jacobian).astype(x.dtype), lambda x: given(x, scores)
