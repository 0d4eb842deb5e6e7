"""Atoms that read the order of their pieces. Each is the least of something over unknowns of its own.

So they reach no form: `assemble` writes them with hinges and constraints, and leaves a `Rule` for those unknowns.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import record, static
from ..kernels.numerics import namespace
from .atom import Atom
from .cones import Orthant


@record
class LargestSums(Atom):
    """The sums of the 1, 2, … `most` largest pieces, one after another.

    That of k is the least of k·level + Σ max(u − level, 0) (Ogryczak and Tamir 2003).
    """

    pieces: int = static()
    most: int = static()

    cone = Orthant
    listing = (
        "sums of the largest",
        "a sum of `sort` or `top_k` whose weights never fall toward the largest: CVaR, SLOPE, an ordered average",
    )

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        sums = lambda u: namespace(u).sort(u, axis=0)[::-1][: self.most].cumsum(axis=0).ravel()
        return sums(low), sums(high)


@record
class RunningMaximum(Atom):
    """The largest of the first 1, 2, … pieces: the least unknowns that never fall, and lie above the pieces."""

    pieces: int = static()

    cone = Orthant
    listing = "running maximum", "`cummax`, `cummin`, `maximum.accumulate`: a drawdown"

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return _running_maximum(low).ravel(), _running_maximum(high).ravel()


@record
class Unknown(Atom):
    """Results that are neither convex nor concave, such as a middle eigenvalue. They may yet cancel."""

    cone = Orthant


def _running_maximum(u: Array) -> Array:
    return np.maximum.accumulate(u) if namespace(u) is np else jax.lax.cummax(u)  # type: ignore[return-value]


class Rule(NamedTuple):
    """The best values of a block's own unknowns, from its u when they are zero.

    With `ranks` each is a level, and the piece of that rank. Otherwise they are running maxima over so many `steps`.
    """

    first: int
    size: int
    steps: int = 1
    ranks: tuple[int, ...] = ()

    def best(self, u: Array) -> Array:
        if not self.ranks:
            own = u[0, : self.size]
            return own if self.steps == 1 else _running_maximum(own.reshape(self.steps, -1)).ravel()
        ascending = namespace(u).sort(u.reshape(-1, self.size), axis=0)
        return ascending[len(ascending) - np.array(self.ranks), np.arange(self.size)]
