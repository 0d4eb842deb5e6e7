"""The rows of a tall quantile fit, for Portnoy and Koenker's preprocessing.

Rows far from a pilot fit keep their side, so each side can be merged into one row. The loss of a mean is at most the
mean of the losses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core.compiling import host_or_jit, small_to_host, to_host
from ..core.control import select, set_at
from ..core.counting import tally
from ..core.solution import Solution
from ..cutting.metric import DENSE_LIMIT
from ..kernels.blocks import cache_block, map_rows
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from ..solvers.rows import ROUGH, Pass, Solved, compile_on_rows, solve_on_rows

_BLOCK = 2**13
_PILOT_STEPS = 5


def _sample_size(count: int, size: int) -> int:
    """At which the sample and the band that its error calls for are about equal."""
    return int(((size + 1) * count) ** (2 / 3) / 2)


def is_tall(count: int, size: int) -> bool:
    return size <= DENSE_LIMIT and 2000 < _sample_size(count, size) < count / 4


class Band(NamedTuple):
    """`fit(design, targets, weights, start, options)` solves a small problem."""

    design: Any
    targets: Any
    weights: Any
    quantile: Any
    penalty: Any
    peaks: Any  # of the columns
    fit: Callable[..., Solution]
    leverage: Any = 1
    is_above: Any = None  # each row's side at the pilot fit

    def value(self, x: Any, excess: Any) -> Any:
        return self.weights @ (namespace(excess).maximum(excess, 0) - self.quantile * excess) + self.penalty @ abs(x)

    def around(self, x: Any) -> "Band":
        return self._replace(is_above=self.design @ x > self.targets)

    def read(self, x: Any, excess: Any = None) -> Pass:
        excess = self.design @ x - self.targets if excess is None else excess
        noise = epsilon(x) * (self.peaks @ abs(x) + self.weights @ abs(self.targets))
        distances = namespace(excess).where(self.is_above, excess, -excess) / self.leverage
        value, noise = small_to_host((self.value(x, excess), noise))
        return Pass(x, value, noise, distances, tally(1))

    def solve(self, chosen: Any, pilot: Any, options: dict[str, Any], is_sample: Any = False) -> Solved:
        xp, rest = namespace(self.is_above), set_at(self.weights, chosen, 0)
        sides = xp.stack([rest * self.is_above, rest * ~self.is_above])
        masses, own = sides.sum(axis=1), xp.asarray(self.weights)[chosen]
        sides /= positive_or(masses)[:, None]
        design, targets = (xp.concatenate([part[chosen], sides @ part]) for part in (self.design, self.targets))
        weights = select(is_sample, xp.concatenate([own / own.sum(), 0 * masses]), xp.concatenate([own, masses]))
        inner = self.fit(design, targets, weights, pilot, options)
        return Solved(inner, vars(inner)["x"], 0 * pilot)


@host_or_jit
def _nth_true(flags: Any, ranks: Any) -> Any:
    """The places of the true flags of those ranks, counted from zero. A rank beyond them gets the last place."""
    xp = namespace(flags, ranks)
    return xp.minimum(xp.searchsorted(xp.cumsum(flags), ranks, side="right"), len(flags) - 1)


def _rows_within(band: Band, distances: Any, width: Any, size: int) -> tuple[Any, Any]:
    """The rows nearer than `width`, which are about `size`, and their weights."""
    is_near = distances < width
    if namespace(is_near) is np:
        near = np.flatnonzero(is_near)
        return band.design[near], band.weights[near]
    # A device compiles for each shape, so it takes a fixed number of rows, and gives the spare ones no weight.
    ranks = jnp.arange(2 * size)
    near = _nth_true(is_near, ranks)
    return band.design[near], jnp.where(ranks < is_near.sum(), jnp.asarray(band.weights)[near], 0)


@host_or_jit
def _leverages(design: Any, basis: Any) -> Any:
    """The length of each row in the basis, or 1 if that is 0."""
    if namespace(design, basis) is np:
        lengths = [norm(design[at : at + _BLOCK] @ basis) for at in range(0, len(design), _BLOCK)]
        return positive_or(np.concatenate(lengths))
    return positive_or(map_rows(lambda row: norm(row @ basis), design, cache_block(design)))


def _improved(band: Band, x: Any, excess: Any, basis: Any, size: int) -> tuple[Any, Any]:
    """Newton steps on all the rows, with Powell's curvature: the Gram matrix of the `size` rows nearest the fit."""
    value = band.value(x, excess)
    for _ in range(_PILOT_STEPS):
        distances = abs(excess)
        width = np.quantile(to_host(distances[:: 1 + len(excess) // _BLOCK]), size / len(excess))
        rows, weights = _rows_within(band, distances, width, size)
        rows = rows @ basis
        slope = (band.weights * ((excess > 0) - band.quantile)) @ band.design @ basis
        curvature, slope = to_host((finite_or((rows.T * weights) @ rows), finite_or(slope)))
        trial = x - 2 * width * basis @ np.linalg.lstsq(curvature, slope)[0]
        there = band.design @ trial - band.targets
        if not (lower := band.value(trial, there)) < value:
            break
        # A gain this small moves the fit by a small part of the band's width.
        is_settled = value - lower < width * size / len(excess) / 1000
        x, excess, value = trial, there, lower
        if is_settled:
            break
    return x, excess


def solve_in_a_band(band: Band, start: Any, basis: Any, is_constrained: bool, options: dict[str, Any]) -> Solution:
    design, weights, count = band.design, band.weights, len(band.targets)
    is_weighted = weights > 0
    # Newton steps make a far better pilot than a sample does, but they know no penalty and no constraint.
    is_plain, size = not is_constrained and not band.penalty.any(), _sample_size(count, start.size)
    ranks = np.random.default_rng(0).choice(int(is_weighted.sum()), size // (8 if is_plain else 1))
    sample = _nth_true(is_weighted, np.sort(ranks))
    shares = weights[sample] / weights[sample].sum()
    first = band.fit(design[sample], band.targets[sample], shares, start, options | {"rtol": ROUGH})
    x = finite_or(first.x)
    excess = design @ x - band.targets
    (x, excess), size = (_improved(band, x, excess, basis, size), size // 8) if is_plain else ((x, excess), 2 * size)
    band = band._replace(leverage=_leverages(design, basis), is_above=excess > 0)
    return solve_on_rows(band, first, band.read(x, excess=excess), size, options)


def compile_in_a_band(band: Band, start: Any, basis: Any, options: dict[str, Any]) -> tuple[Solution, Any]:
    """Also whether it came to a verdict."""
    count, band = len(band.targets), band._replace(leverage=_leverages(band.design, basis))
    return compile_on_rows(band, start, count, 2 * _sample_size(count, start.size), options, may_give_up=True)
