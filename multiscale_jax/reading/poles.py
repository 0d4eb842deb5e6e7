"""Poles, such as those of 1/x and of log|det X|. Beyond one the objective is finite again, but no longer convex."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .program import CUSTOM_RULES, Graph, Node, Program, is_float
from .subgradients import squared


def _takes_a_determinant(program: Program, node: Node) -> bool:
    """A factorization, or a rule of JAX's that makes one number of each square matrix."""
    shape: Any = getattr(program.avals[node.inputs[0]], "shape", ()) if node.inputs else ()
    is_square = len(shape) >= 2 and shape[-1] == shape[-2] > 1
    is_rule = node.name in CUSTOM_RULES and len(node.inputs) == 1
    if not is_square or not is_rule:
        return is_square and node.name == "lu"
    kinds = {step.name for step in node.bodies[0].walk()}
    return program.avals[node.outputs[0]].shape == shape[:-2] and ("lu" in kinds or {"slice", "mul", "sub"} <= kinds)


def _watched(program: Program, node: Node) -> tuple[int, int] | None:
    """Two values that both change sign at the node's pole. At the zero of sinh(x)/x only the first does."""
    if node.name == "div":
        maker = program.makers.get(node.inputs[1])
        base = None if maker is None else squared(program, maker)
        return (node.inputs[1], node.outputs[0]) if base is None else (base, base)
    power = (
        node.params["y"] if node.name == "integer_pow" else program.fixed.get(node.inputs[-1], 0) if node.inputs else 0
    )
    if (node.name in ("integer_pow", "pow") and power < 0) or _takes_a_determinant(program, node):
        return node.inputs[0], node.inputs[0]
    inner = program.makers.get(node.inputs[0]) if node.name == "log" else None
    return (inner.inputs[0],) * 2 if inner is not None and inner.name == "abs" else None


def poles(program: Program, graph: Graph, inputs: Sequence[int]) -> Iterator[tuple[Node, int, int]]:
    """Those that move with `inputs`, but for any that a `where` may guard."""
    varying = program.reached_from(inputs, graph)
    choices = [node for node in graph.nodes if node.name == "select_n" and node.inputs[0] in varying]
    guarded = {name for node in choices for name in node.inputs[1:]}
    for node in graph.nodes:
        found = _watched(program, node)
        is_moving = found is not None and found[0] in varying and is_float(program.avals[found[0]])
        if found and is_moving and not (guarded and guarded & program.reached_from(node.outputs, graph)):
            yield node, *found


def sides(program: Program, graph: Graph, inputs: Sequence[int], values: Mapping[int, Any]) -> Array | None:
    """Two rows of signs, from the `values` of a run. For a matrix the sign says whether it is positive definite."""
    found = []
    for node, first, second in poles(program, graph, inputs):
        pair = [lax.stop_gradient(values[name]) for name in (first, second)]
        if _takes_a_determinant(program, node):
            pair = [jnp.where(jnp.isfinite(jnp.linalg.cholesky(pair[0])[..., -1, -1]), 1, -1)] * 2
        found.append(jnp.stack([jnp.sign(part).astype(jnp.int8).ravel() for part in jnp.broadcast_arrays(*pair)]))
    return jnp.concatenate(found, axis=1) if found else None


def has_crossed(before: Any, after: Any) -> Any:
    return (before * after < 0).all(axis=0).any()
