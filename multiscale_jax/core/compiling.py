"""`jax.jit`, with the CPU compiler's effort suited to a solver: hundreds of tiny kernels that run a few times."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .control import is_traced
from .tracing import Traced

# Up to this many numbers, optimizing the machine code costs seconds and saves milliseconds.
_SMALL = 2**16


def _numbers(args: tuple) -> int:
    """How many numbers the arguments hold, and an objective among them computes at once."""
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Traced))
    widths = sum(node.width for node in nodes if isinstance(node, Traced))
    return widths + sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(args))


def _options(args: tuple) -> tuple[tuple[str, Any], ...]:
    # Only an outermost jit may set options. Inside another, even a new constant is traced.
    if jax.default_backend() != "cpu" or is_traced((args, jax.lax.iota(np.int8, 1))):
        return ()
    older_emitters = (("xla_cpu_use_fusion_emitters", False),) * (jax.__version_info__ < (0, 11))
    return older_emitters + (("xla_backend_optimization_level", 0),) * (_numbers(args) <= _SMALL)


def quick_jit(fn: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """A jitted `fn` of positional arguments."""
    variant = functools.cache(lambda options: jax.jit(fn, compiler_options=dict(options) or None, **jit_options))
    return lambda *args: variant(_options(args))(*args)
