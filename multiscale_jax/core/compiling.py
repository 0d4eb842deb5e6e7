"""What gets compiled: a query of the user's function, or a whole solve."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from ..kernels.devices import default_platform
from ..kernels.numerics import PyTree
from .control import is_staging, is_traced, on_host
from .placement import stays_on_device

F = TypeVar("F", bound=Callable[..., Any])
KEPT_QUERIES = 256
# The CPU's older emitters compile small kernels a third faster, and a few modules faster than one or many.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def _outermost_jit(fn: Callable[..., Any], level: int = 3, **jit_options: Any) -> Callable[..., Any]:
    has_options = jax.__version_info__ < (0, 11) and default_platform() == "cpu"
    options = _OPTIONS | {"xla_backend_optimization_level": level}
    options = {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
    return jax.jit(fn, compiler_options=options if has_options else None, **jit_options)


def quick_jit(fn: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """A jitted `fn` of positional arguments. Only an outermost jit may set the compiler's options."""
    plain, quick = jax.jit(fn, **jit_options), functools.cache(lambda: _outermost_jit(fn, **jit_options))
    return lambda *args: (plain if is_traced(args) or is_staging() else quick())(*args)


def _on_host(leaf: Any) -> Any:
    if type(leaf) is np.ndarray:
        return leaf if leaf.ndim else leaf[()]
    stays = not isinstance(leaf.dtype, np.dtype) if isinstance(leaf, jax.Array) else scipy.sparse.issparse(leaf)
    return leaf if stays else np.asarray(leaf)[()]


def to_host(tree: PyTree) -> PyTree:
    """`tree` as NumPy arrays and scalars. On the CPU nothing is copied. Random keys and SciPy's sparse arrays stay."""
    return jax.tree.map(_on_host, tree)


def small_to_host(tree: PyTree) -> PyTree:
    """`to_host`, but for the arrays that stay on their device. A tree that is traced stays whole."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: leaf if stays_on_device(leaf) else _on_host(leaf), tree)


def light(step: F) -> F:
    """Mark a phase that is seldom reached, and is written for either kind of array.

    Outside `jit` it runs on the host, and so compiles only its queries, which all methods share.
    """
    step.is_light = True  # type: ignore[attr-defined]
    return step


@functools.lru_cache(maxsize=KEPT_QUERIES)
def _compiled(fn: Callable[..., Any], level: int, _structure: Any, options: tuple) -> Callable[..., Any]:
    # One jit for each kind of objective: dropping it from this cache frees what was compiled for it.
    return _outermost_jit(functools.partial(fn, **dict(options)), level)


def query(fn: F, level: int = 3, fetch: Callable[[PyTree], PyTree] = to_host) -> F:
    """Mark `fn(objective, *arrays, **fixed)` as a question to the objective.

    Asked with NumPy arrays it runs as a compiled program of its own, and answers in NumPy arrays. Asked with
    JAX's, it is part of whatever is being traced. `level` is that of LLVM's optimization.
    `fetch` brings the answer back.
    """

    @functools.wraps(fn)
    def ask(objective: Any, *arrays: Any, **fixed: Any) -> Any:
        if not on_host(arrays):
            return fn(objective, *arrays, **fixed)
        return fetch(_compiled(fn, level, jax.tree.structure(objective), tuple(fixed.items()))(objective, *arrays))

    return ask  # type: ignore[return-value]


def table_query(fn: F, fetch: Callable[[PyTree], PyTree] = to_host) -> F:
    """A `query` that is written for either kind of array. With the objective on the host too, it compiles nothing."""
    compiled = query(fn, fetch=fetch)

    @functools.wraps(fn)
    def ask(objective: Any, *arrays: Any, **fixed: Any) -> Any:
        return (fn if on_host(objective) else compiled)(objective, *arrays, **fixed)

    return ask  # type: ignore[return-value]


def host_or_jit(fn: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """`fn`, written for either kind of array: run as it stands on NumPy's, and compiled for JAX's."""
    compiled = quick_jit(fn, **jit_options)

    def call(*args: Any) -> Any:
        if not on_host(args):
            return compiled(*args)
        with np.errstate(all="ignore"):
            return fn(*args)

    return call
