"""Several reductions in one pass.

XLA makes one kernel of a reduction with several operands, and of all that feeds it. A plain `sum` or `max` can take
three, and each kernel is a launch to run and some milliseconds to compile.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A batched matrix product has a cost for each member, which outweighs sums of up to this many terms.
_SHORT_SUM = 8


def reduced(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int = -1) -> list[Array]:
    """The sums and then the maxima of arrays of one shape. A maximum is at least zero, and that of flags is `any`."""
    operands = (*sums, *maxima)
    combine = lambda a, b: tuple(
        (lax.add if at < len(sums) else lax.max)(*pair) for at, pair in enumerate(zip(a, b, strict=True))
    )
    zeros = tuple(np.zeros((), operand.dtype) for operand in operands)
    return list(lax.reduce(operands, zeros, combine, (axis % operands[0].ndim,)))


def at_largest(scores: Array, *others: Array) -> list[Array]:
    """The largest of a vector's scores, its first place, and the entries of `others` there. NaN never wins."""

    def better(a: tuple, b: tuple) -> tuple:
        wins = lax.bitwise_or(lax.gt(b[0], a[0]), lax.bitwise_and(lax.eq(b[0], a[0]), lax.lt(b[1], a[1])))
        return tuple(lax.select(wins, right, left) for left, right in zip(a, b, strict=True))

    first = (np.array(-np.inf, scores.dtype), np.int32(0), *(np.zeros((), other.dtype) for other in others))
    return list(lax.reduce((scores, jnp.arange(len(scores), dtype=np.int32), *others), first, better, (0,)))


def inner_products(left: Array, right: Array) -> Array:
    """leftᵀ·right, with no transposed copy. Short sums are written out, and join the kernel that reads them."""
    if 0 < len(left) <= _SHORT_SUM:
        terms = [lax.index_in_dim(left, at).T * lax.index_in_dim(right, at) for at in range(len(left))]
        return sum(terms[1:], terms[0])
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())))
