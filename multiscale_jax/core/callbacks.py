"""Calls from a compiled program to Python on the host."""

from collections.abc import Callable
from typing import Any

import jax

from ..kernels.numerics import PyTree


def check_cpu_backend(caller: str) -> None:
    """Refuse a callback if JAX runs without its CPU backend, through which it passes the arguments."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            f"{caller} calls back to the host, which needs JAX's CPU backend. "
            "Add it to the platforms, as in JAX_PLATFORMS=cuda,cpu."
        ) from error


def call_back(caller: str, fn: Callable[..., Any], types: PyTree, *args: Any, vmap_method: str = "sequential") -> Any:
    """`jax.pure_callback` on behalf of the feature named `caller`."""
    check_cpu_backend(caller)
    return jax.pure_callback(fn, types, *args, vmap_method=vmap_method)
