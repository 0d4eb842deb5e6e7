"""`jax.jit` for programs that are hundreds of tiny kernels, as a solver is."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .control import is_traced

# The CPU's older emitters compile these a third faster. Turning LLVM's optimizer off would save more, but
# then two kernels may round one expression differently, and the derivative of a maximum comes out wrong.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(fn: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """A jitted `fn` of positional arguments."""
    plain = jax.jit(fn, **jit_options)
    if jax.__version_info__ >= (0, 11):
        return plain
    quick = jax.jit(fn, compiler_options=_OPTIONS, **jit_options)

    def call(*args: Any) -> Any:
        # Only an outermost jit may set options. Inside another, even a new constant is traced.
        outermost = not is_traced((args, jax.lax.iota(np.int8, 1)))
        return (quick if outermost and jax.default_backend() == "cpu" else plain)(*args)

    return call
