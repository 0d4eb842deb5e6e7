"""Functions of no arguments, traced so that what they close over becomes their arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..kernels.numerics import full_precision, namespace
from .control import is_traced, when
from .variables import Frame, join_arrays, split_arrays

T = TypeVar("T")


class Closure(NamedTuple):
    program: Any  # a jaxpr from `read` to the arrays of the result
    read: list
    frame: Frame  # the rest of the result

    @staticmethod
    def of(fn: Callable[[], Any]) -> "Closure":
        frames = []

        def arrays() -> list:
            found, frame = split_arrays(fn(), lambda leaf: isinstance(leaf, Array))
            frames.append(frame)
            return found

        closed = jax.make_jaxpr(arrays)()
        program = jax.make_jaxpr(lambda *read: jax.core.eval_jaxpr(closed.jaxpr, read))(*closed.consts)
        return Closure(program, list(closed.consts), frames[0])


def run(program: Any, *args: Array) -> list:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *args)


def jvp_of_moving(fn: Callable[..., T], args: Any, moving: dict[int, Array]) -> tuple[T, T]:
    """`jax.jvp` with respect to those arguments alone that have a tangent in `moving`."""
    moved = lambda new: fn(*(new.get(at, arg) for at, arg in enumerate(args)))
    return jax.jvp(moved, ({at: args[at] for at in moving},), (moving,))


def differentiated_as(quick: Callable[..., list], exact: Callable[..., list], args: list) -> list:
    """`quick(*args)`, but under differentiation `exact(*args)`, which is to give the same."""

    @full_precision
    def rule(args: tuple, tangents: tuple) -> tuple[list, list]:
        return jvp_of_moving(exact, args, {at: dot for at, dot in enumerate(tangents) if type(dot) is not SymbolicZero})

    either = jax.custom_jvp(lambda *args: quick(*args))
    either.defjvp(rule, symbolic_zeros=True)
    return either(*args)


def with_shortcut(exact: Callable[[], T], quick: Callable[[], tuple[T, Array | bool]]) -> T:
    """The result of `quick` if it says that it is done. Otherwise, and under differentiation, that of `exact`.

    If `quick` says so with Python's `True`, a program that is not differentiated does not hold `exact`.
    """
    slow = Closure.of(exact)
    fast = Closure.of(quick)
    # Constants stay closed over. As arguments, those of `exact` would enter even a program that leaves it out.
    traced, constants = split_arrays((slow.read, fast.read), is_traced)

    def whole(*args: Array) -> list:
        read, _ = join_arrays(args, constants)
        return run(slow.program, *read)

    def shortened(*args: Array) -> list:
        _, read = join_arrays(args, constants)
        result, is_done = join_arrays(run(fast.program, *read), fast.frame)
        found = split_arrays(result, lambda leaf: isinstance(leaf, Array))[0]
        return when(namespace(is_done).logical_not(is_done), lambda _: whole(*args), found)

    return join_arrays(differentiated_as(shortened, whole, traced), slow.frame)
