"""Long affine scans and running sums. Their states become unknowns, so that no row reads more than one step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.compiling import quick_jit
from ..linalg.maps import Dense, Sparse, as_sparse, zeros
from ..linalg.pattern import Pattern, runs
from ..linalg.recurrence import Recurrence
from ..reading.interpreter import Interpreter
from ..reading.program import Graph, Node, Program, read
from .constants import known
from .expression import MOST_ENTRIES, Expression, Latent, Unreadable, joined, places_of

# Up to this many inputs or results, a dense Jacobian makes the smaller system.
LONG_SCAN = 128


def moving_inputs(program: Program, node: Node, varies: list[bool]) -> set[int]:
    """Of a scan's body. What a pass makes of its state, the next one reads."""
    (body,) = node.bodies
    moving = {name for name, flag in zip(body.inputs, varies, strict=True) if flag}
    for _ in (state := body.inputs[program.state_of(node)]):
        reached = program.reached_from(list(moving), body)
        moving |= {name for name, out in zip(state, body.outputs, strict=False) if out in reached}
    return moving


def is_long(program: Program, node: Node, varies: list[bool], result: int) -> bool:
    """Whether a scan's states are far fewer than the entries of that result's Jacobian."""
    inputs, results = sum(map(program.size, np.compress(varies, node.inputs))), program.size(node.outputs[result])
    states = node.params["length"] * sum(map(program.size, node.inputs[program.state_of(node)]))
    return min(inputs, results) > LONG_SCAN and 16 * states < inputs * results


def _hoisted(program: Program, node: Node) -> list[int]:
    """The constants that its body reads by name."""
    steps = list(Graph((), (node,), ()).walk())
    names = {name for step in steps for part in (step.inputs, *(body.outputs for body in step.bodies)) for name in part}
    constants = {*program.array_names, *(name for group in program.number_names for name in group)}
    return sorted(names & constants)


def _one_step(program: Program, node: Node, hoisted: list, fixed: list, state: list, slices: list) -> list:
    run = Interpreter(program, program.fixed | dict(zip(_hoisted(program, node), hoisted, strict=True)))
    return list(map(run.carried, run.run(node.bodies[0], [*fixed, *state, *slices]), node.bodies[0].outputs))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _history(program: Program, output: int, hoisted: list, args: list) -> list:
    """The state before each step."""
    node = program.makers[output]
    state, options = program.state_of(node), {name: node.params[name] for name in ("length", "reverse")}
    step = lambda now, own: (_one_step(program, node, hoisted, args[: state.start], now, own)[: len(now)], now)
    return jax.lax.scan(step, args[state], args[state.stop :], **options)[1]


def _all_steps(program: Program, node: Node) -> tuple:
    """The body as a program of every step's state and slices at once."""
    if node.outputs not in program.inner:
        state, length = program.state_of(node), node.params["length"]
        spec = lambda name, *lead: jax.ShapeDtypeStruct((*lead, *program.avals[name].shape), program.avals[name].dtype)
        body, mapped = node.bodies[0], jax.vmap(functools.partial(_one_step, program, node), (None, None, 0, 0))
        shared = (list(map(spec, names)) for names in (_hoisted(program, node), body.inputs[: state.start]))
        own = ([spec(name, length) for name in names] for names in (body.inputs[state], body.inputs[state.stop :]))
        program.inner[node.outputs] = read(jax.make_jaxpr(mapped)(*shared, *own))
    return program.inner[node.outputs]


def lifted_scan(program: Program, node: Node, args: list, data: dict, dtype: Any, run: Callable) -> list | None:
    """Its results; `None` if its body has a step that `run` has no rule for."""
    state, length, body = program.state_of(node), node.params["length"], node.bodies[0]
    moving = moving_inputs(program, node, [isinstance(arg, Expression) for arg in args])
    hoisted = [data[name] for name in _hoisted(program, node)]
    sizes = [program.size(name) * (name in moving) for name in body.inputs[state]]
    before: list = [None] * len(sizes)
    if not all(sizes):  # such as a counter
        still = lambda arg, aval: np.zeros(aval.shape, aval.dtype) if isinstance(arg, Expression) else arg
        inputs = hoisted, [still(arg, program.avals[name]) for arg, name in zip(args, node.inputs, strict=True)]
        with jax.ensure_compile_time_eval():
            before = list(map(known, _history(program, node.outputs[0], *inputs)))
    # Row t of `after` has the places of the states that step t makes.
    latent, order = Latent(length * sum(sizes)), np.arange(length)[:: -1 if node.params["reverse"] else 1]
    after = np.split(places_of((length, sum(sizes)))[order], np.cumsum(sizes)[:-1], axis=1)
    states = latent.expression(dtype)
    for at, (first, places) in enumerate(zip(args[state], after, strict=True)):
        if sizes[at]:
            first = first if isinstance(first, Expression) else Expression({}, first.astype(dtype).ravel())
            sources = np.where(order[:, None] > 0, first.size + places - sum(sizes), np.arange(first.size))
            before[at] = joined([first, states]).take(sources.ravel())
    results = run(*_all_steps(program, node), [*hoisted, *args[: state.start], *before, *args[state.stop :]], dtype)
    if results is None:
        return None
    flat = lambda result: result if isinstance(result, Expression) else Expression({}, result.astype(dtype).ravel())
    results = list(map(flat, results))
    if latent.count:
        new = joined([result for result, size in zip(results, sizes, strict=False) if size])
        new = new.take(np.concatenate([places.ravel() for places in after]).argsort())
        feedback = as_sparse(new.maps.get(latent) or zeros((latent.count,) * 2, dtype))
        latent.drive = Expression({key: rows for key, rows in new.maps.items() if key is not latent}, new.offset)
        latent.recurrence = Recurrence(feedback, length)
    last = order.argmax()
    finals = [result.take(places_of((length, result.size // length))[last]) for result in results[: len(sizes)]]
    return [*finals, *results[len(sizes) :]]


def running_sum(node: Node, entries: Expression, shape: tuple[int, ...]) -> Expression:
    dtype, (axis, is_reversed) = entries.offset.dtype, (node.params[name] for name in ("axis", "reverse"))
    places = np.moveaxis(places_of(shape), axis, 0)[:: -1 if is_reversed else 1].ravel()
    entries, steps, size = entries.take(places), shape[axis], len(places)
    width, every = size // steps, np.arange(size)
    if all(isinstance(rows, Dense) for rows in entries.maps.values()):
        summed = lambda array: array.reshape(steps, -1).cumsum(axis=0).reshape(array.shape)
        sums = Expression(
            {key: Dense(summed(rows.array())) for key, rows in entries.maps.items()}, summed(entries.offset)
        )
    elif steps > LONG_SCAN and not entries.terms:
        feedback = Sparse(np.ones(size - width, dtype), Pattern(every[width:], every[:-width], (size, size)))
        sums = Latent(size, entries, Recurrence(feedback, steps)).expression(dtype)
    elif steps * size > MOST_ENTRIES:
        raise Unreadable
    else:
        rows = every.repeat(counts := every // width + 1)
        triangle = Pattern(rows, runs(0 * counts, counts) * width + rows % width, (size, size))
        sums = entries.mapped(Sparse(np.ones(len(rows), dtype), triangle))
    return sums.take(places.argsort())
