"""Algorithm 6 over `StochBSLS`: Appendix E.4 of Kelner et al., Big-Step-Little-Step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.control import select
from ...core.problem import Method, Problem, Report, Step, method
from .bands import Levels
from .grid import Grid
from .schemes import Scheme
from .stochastic import DESCEND, SAMPLING_SLACK, Run, StochBSLS


class _State(NamedTuple):
    run: Run
    candidates: Levels  # the cheapest first
    turn: Array
    was_calm: Array  # the candidate before this one stopped without growing


def _turn_to(state: _State, turn: Array) -> _State:
    """Line 9's run, from the point with the least sampled value."""
    run, levels = state.run, jax.tree.map(lambda column: column[turn], state.candidates)
    fresh = run._replace(steps=0 * run.steps, idle=0 * run.idle, mark=jnp.full_like(run.mark, jnp.inf))
    return state._replace(run=fresh._replace(point=run.best, estimated=levels), turn=turn)


@method
class StochasticSearch(Method):
    """What `BandSearch` runs in `minimize_stochastic`."""

    grid: Grid
    mu: float | None
    lipschitz: float | None

    solves = ("minimize_stochastic",)
    default_rounds = 2_000_000

    @property
    def _runner(self) -> StochBSLS:
        return StochBSLS([(self.mu, self.lipschitz)] if self.mu and self.lipschitz else None)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        run, opening = self._runner.init(problem)
        mu, top = self.mu, self.lipschitz
        if run.estimated is not None:
            mu, top = mu or run.estimated.mu[0] / SAMPLING_SLACK, top or run.estimated.lipschitz[-1]
        candidates = self.grid.candidates(jnp.asarray(mu, run.mu.dtype), jnp.asarray(top, run.mu.dtype))
        price = lambda levels: Scheme().patience(levels) * (Scheme().inner_cost(self._runner.lengths(levels))[0] + 1)
        order = jnp.argsort(jax.vmap(price)(candidates))
        candidates = jax.tree.map(lambda column: column[order], candidates)
        return _turn_to(_State(run, candidates, jnp.int32(0), jnp.array(False)), jnp.int32(0)), opening

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._descend, self._examine

    def _descend(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        run, found = self._runner.descend(problem, state.run, budget)
        state = state._replace(run=run)
        # A curvature between the bands makes the big steps diverge. There is no need to wait for the check.
        moves_on = run.has_grown & ~self._is_last(state)
        shown = select(moves_on, run.best, run.point._replace(x=found.x, value=found.value))
        found = found._replace(x=shown.x, value=shown.value, phase=jnp.where(moves_on, DESCEND, found.phase))
        return select(moves_on, _turn_to(state, state.turn + 1), state), found

    def _examine(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        """Line 10. One run that stops short may have poor bands; a second shows that the noise is in the way."""
        run, found = self._runner.examine(problem, state.run, budget)
        state, shown = state._replace(run=run), found.evidence
        moves_on = shown.stuck & ~shown.flat & ~state.was_calm & ~self._is_last(state)
        following = _turn_to(state, state.turn + 1)._replace(was_calm=jnp.array(True))
        found = found._replace(evidence=shown._replace(stuck=shown.stuck & ~moves_on))
        return select(moves_on, following, state), found

    def _is_last(self, state: _State) -> Array:
        return state.turn == len(state.candidates.mu) - 1
