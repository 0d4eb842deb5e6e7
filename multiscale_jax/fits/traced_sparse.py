"""Large sparse tables under `jit` and `vmap`. SciPy's products need no dense copy, so the fit calls back to them."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import Array

from ..core.callbacks import call_back
from ..core.closures import differentiated_as
from ..core.control import is_staging, is_traced
from ..core.inputs import as_array, as_key
from ..core.solution import Solution, replace
from ..core.sparse import can_stay_sparse
from ..core.status import Status
from ..core.variables import join_arrays, split_arrays

P = ParamSpec("P")
# A table of up to so many entries is made dense instead, and its program has no callback.
MOST_MADE_DENSE = 2**22


def _failed(like: Solution) -> Solution:
    """For traced arguments that are not valid. One member's must not stop a batch."""
    blank = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype), like)
    return replace(blank, status=np.int32(Status.NON_FINITE), gap=np.full((), np.inf, like.value.dtype))


def _on_the_host(fit: Callable[..., Solution], table: Any, args: tuple, options: dict[str, Any]) -> Solution:
    dense = jax.ShapeDtypeStruct(table.shape, as_array(np.zeros((), table.dtype), "A").dtype)
    like = jax.eval_shape(lambda dense: fit(dense, *args, **options), dense)  # this also checks every shape
    types, structure = jax.tree.flatten(like)
    if options.get("key") is not None:
        options = options | {"key": jax.random.key_data(as_key(options["key"]))}
    traced, frame = split_arrays((table, args, options), is_traced)
    is_wide = jax.enable_x64.value  # a setting that the callback's thread may not share

    def solve(*arrays: Any) -> list:
        table, args, options = join_arrays(arrays, frame)
        return jax.tree.leaves(fit(table, *args, **options))

    def solve_on_host(*arrays: Array) -> list:
        with jax.enable_x64(is_wide):
            try:
                found = solve(*(np.asarray(array)[()] for array in arrays))
            except ValueError:
                found = jax.tree.leaves(_failed(like))
        return [np.asarray(leaf, kind.dtype) for leaf, kind in zip(found, types, strict=True)]

    def solve_dense(*arrays: Array) -> list:
        table, args, options = join_arrays(arrays, frame)
        return jax.tree.leaves(fit(as_array(table, "A"), *args, **options))

    solve_sparse = functools.partial(call_back, "A compiled fit of a large sparse table", solve_on_host, types)
    return jax.tree.unflatten(structure, differentiated_as(solve_sparse, solve_dense, traced))


def keeps_sparse(*dense_with: str) -> Callable[[Callable[P, Solution]], Callable[P, Solution]]:
    """For a fit whose first argument is a table, which stays sparse unless one of these options is given."""

    def decorate(fit: Callable[P, Solution]) -> Callable[P, Solution]:
        first = next(iter(inspect.signature(fit).parameters))

        @functools.wraps(fit)
        def fit_any(*args: Any, **options: Any) -> Solution:
            rest = dict(options)
            table = args[0] if args else rest.pop(first, None)
            stays = can_stay_sparse(table, options) and all(options.get(name) is None for name in dense_with)
            if stays and math.prod(table.shape) > MOST_MADE_DENSE and (is_staging() or is_traced((args, options))):
                return _on_the_host(fit, table, args[1:], rest)
            return fit(*args, **options)

        return fit_any

    return decorate
