"""What every public solver does with the setting that it is called in."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from ..kernels.numerics import full_precision
from .device_types import with_automatic_axes
from .varying import on_each_device, unmarked

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(solver: Callable[P, T]) -> Callable[P, T]:
    """`solver` at full precision, whatever mesh its caller has set or mapped it over.

    `jax.disable_jit` does not reach it. The objective is traced in any case, so there would be nothing to step through.
    """

    @full_precision
    @functools.wraps(solver)
    @jax.disable_jit(False)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().manual_axes:
            return on_each_device(lambda: solver(*unmarked(args), **unmarked(kwargs)))
        return with_automatic_axes(lambda: solver(*args, **kwargs))

    return call
