"""A foreign function as one that JAX can trace and differentiate twice."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.callbacks import call_back
from ..reading.estimates import estimate


def _answer(function: Any, question: str, *arrays: np.ndarray) -> np.ndarray:
    """For a batch of points, along any leading axes."""
    *batch, size = arrays[0].shape
    ask = {
        "value": lambda x: (value := function.value(x), function.noise(value)),
        "slopes": lambda x: function.slopes(x)[:2],
        "bend": function.bend,
    }[question]
    shape = _shape(question, function.count, size)
    rows = zip(*(np.asarray(array, np.float64).reshape(-1, size) for array in arrays), strict=True)
    with np.errstate(all="ignore"):
        found = [ask(*row) if np.isfinite(row).all() else np.full(shape, np.nan) for row in rows]
        return np.array(found, arrays[0].dtype).reshape(*batch, *shape)


def _shape(question: str, count: int, size: int) -> tuple[int, ...]:
    return {"value": (2, count), "slopes": (2, count, size), "bend": (count, size)}[question]


def _traceable(function: Any, answer_to: Callable[[str], Callable], *extra: Any) -> Callable[[Array], Array]:
    def ask(question: str, *arrays: Array) -> Array:
        out = jax.ShapeDtypeStruct(_shape(question, function.count, arrays[0].size), arrays[0].dtype)
        return call_back(
            "A function that JAX cannot trace", answer_to(question), out, *arrays, vmap_method="broadcast_all"
        )

    @jax.custom_jvp
    def slopes(x: Array, *extra: Array) -> Array:
        matrix, errors = ask("slopes", x, *extra)
        return estimate(matrix, errors) if function.jac is None else matrix

    slopes.defjvp(lambda at, move: (slopes(*at), ask("bend", at[0], move[0], *at[1:])))
    values = jax.custom_jvp(lambda *at: estimate(*ask("value", *at)))
    values.defjvp(lambda at, move: (values(*at), jnp.dot(slopes(*at), move[0])))
    return lambda x: values(x, *extra)


def as_traceable(function: Any) -> Callable[[Array], Array]:
    """Whatever is compiled of it keeps the function alive, so it may be called at any later time."""
    return _traceable(function, lambda question: lambda *arrays: _answer(function, question, *arrays))


_lent: dict[int, tuple[Any, "Loan"]] = {}
_numbers = itertools.count()


@dataclasses.dataclass(frozen=True)
class _Question:
    """Equal for all functions, so that they share their compiled code."""

    name: str

    def __call__(self, *arrays: Any) -> np.ndarray:
        function, loan = _lent[int(np.ravel(arrays[-1])[0])]
        if loan.error is None:
            try:
                return _answer(function, self.name, *arrays[:-1])
            except BaseException as error:  # XLA would pass on only its text
                loan.error = error
        return _answer(function, self.name, *(np.full(array.shape, np.nan, array.dtype) for array in arrays[:-1]))


class Loan:
    """Functions that are lent to one solve. After one of them has raised, none is called, and all answers are NaN."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self.numbers: list[int] = []

    def traceable(self, function: Any) -> Callable[[Array], Array]:
        self.numbers.append(next(_numbers) % 2**31)
        _lent[self.numbers[-1]] = function, self
        return _traceable(function, _Question, np.array([self.numbers[-1]], np.int32))

    def raise_error(self) -> None:
        if self.error is not None:
            raise self.error


@contextlib.contextmanager
def lending() -> Iterator[Loan]:
    """At its end the functions are forgotten, and an exception from one of them is raised as itself."""
    loan = Loan()
    try:
        yield loan
        loan.raise_error()
    finally:
        for number in loan.numbers:
            del _lent[number]
