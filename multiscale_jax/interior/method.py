"""`SmoothedNewton`: the path, and the bundle method that takes over where it stalls."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.compiling import to_host
from ..core.control import on_host, record, select, static, when
from ..core.counting import add, tally
from ..core.problem import Dual, Method, Problem, Report, Step, method
from ..core.problem import report as make_report
from ..cutting.parallel_bundle import ParallelBundle
from ..kernels.numerics import namespace, norm, positive_or
from . import conflict, path
from .iterate import RESULTS, ROWS, Model
from .penalty import Penalized, violations
from .proof import measure

_PATH, _BUNDLE = range(2)
# Where the penalty's minimizer is not feasible, its price is raised by this factor, at most so many times.
_RAISE, _MOST_RAISES = 16, 8
# A path that has taken this many rounds is creeping along a kink that was not read.
_CREEPING = 500


@record
class Posed:
    """A problem for `SmoothedNewton`. `round` is the objective as a black box, for `bundle` to take over with."""

    model: Model
    round: Any = None
    bundle: ParallelBundle | None = static(default=None)
    by_distance: bool = static(default=False)
    # The path only finds a feasible start: the model's objective is a stand-in for one that cannot be read.
    is_stand_in: bool = static(default=False)
    is_limited: bool = static(default=False)  # by more than a ball

    @property
    def may_conflict(self) -> bool:
        return self.is_limited and not self.model.limits.are_bounds

    @property
    def conflict_phase(self) -> int:
        return 1 + bool(self.bundle)


class _Takeover(NamedTuple):
    state: Any
    start: Array  # where the path ended, which has the exact zeros
    start_value: Array
    price: Array
    raises: Array
    is_on: Array
    violation: Array


class _State(NamedTuple):
    path: path.State
    takeover: _Takeover | None
    first: tuple[Array, Array]
    search: conflict.Search | None
    searched: Array


class Certificate(NamedTuple):
    """What the derivatives of a solve need."""

    path: path.State
    bounds: Array  # their multipliers
    planes: Any
    by_planes: Array


def _as_black_box(problem: Problem, price: Array) -> Problem:
    posed = problem.objective
    objective = Penalized(posed.round, posed.model.limits, price) if posed.is_limited else posed.round
    return dataclasses.replace(problem, objective=objective)


def _take_over(problem: Problem, x: Array, price: Array, raises: Array) -> _Takeover:
    """One query. A `price` of zero is set from the slope there."""
    xp, posed = namespace(x), problem.objective
    value, steepness = posed.round.first(x)
    excess = violations(posed.model.limits, x[None])[0][0] if posed.is_limited else 0 * value
    price = positive_or(price, _RAISE * positive_or(steepness, positive_or(abs(value)) / positive_or(norm(x))))
    state = posed.bundle.start_at(problem, x, value + price * excess, steepness)[0]
    return _Takeover(state, x, xp.where(excess > 0, np.inf, value), price, raises, xp.asarray(True), excess)


@method
class SmoothedNewton(Method):
    """Primal-dual Newton steps on the objective's own kinks: the default of `minimize_nonsmooth` where it sees them.

    Each `abs`, `maximum`, `minimum`, `relu`, `clip`, `max` and norm is rounded off by a barrier that shrinks to zero.
    Bounds and constraints are further terms of the same barrier. The mixtures of the kinks' pieces prove the gap, and
    an unknown that sits on its own kink comes back exactly there. Where the program does not show that such a proof
    holds, or the steps stall, `ParallelBundle` takes over.

    Examples:
        >>> lasso = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2 + jnp.abs(x).sum()
        >>> x = msj.minimize_nonsmooth(lasso, jnp.ones(2), method=msj.SmoothedNewton()).x
        >>> round(float(x[0]), 2), float(x[1])
        (2.0, 0.0)
    """

    solves = ("minimize_nonsmooth", "minimize_max")
    default_rounds = 3000
    least_rounds = 2
    batches_in_turn = True

    def for_host(self, problem: Problem) -> Problem | None:
        posed, limits = problem.objective, problem.objective.model.limits
        objective = posed.model.objective
        if not path.is_dense(posed.model, problem.x0.size) or not (hasattr(objective, "fn") or on_host(objective)):
            return None
        linear = to_host({name: getattr(limits, name) for name in ("lower", "upper", "rows", "equalities", "places")})
        return dataclasses.replace(
            problem, objective=dataclasses.replace(posed, model=Model(objective, dataclasses.replace(limits, **linear)))
        )

    def init(self, problem: Problem) -> tuple[_State, Report]:
        xp, posed = namespace(problem.x0), problem.objective
        state, report = path.begin(problem, posed.model)
        takeover = None
        if posed.bundle and xp is not np:  # a compiled loop needs its state from the start
            zero = 0 * state.first_gap
            blank = posed.bundle.start_at(problem, report.x, zero, zero)[0]
            takeover = _Takeover(blank, report.x, zero, zero, xp.zeros((), np.int32), xp.asarray(False), zero)
        if posed.is_stand_in:
            report = report._replace(value=report.value + np.inf)
        search = None
        if posed.may_conflict and xp is not np:
            shapes = jax.eval_shape(lambda: conflict.begin(problem, posed.model, state))
            search = jax.tree.map(lambda shape: xp.zeros(shape.shape, shape.dtype), shapes)
        return _State(state, takeover, (report.x, report.value), search, xp.asarray(False)), report

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        posed = problem.objective
        return (self._follow, *[self._cut] * bool(posed.bundle), *[self._seek_conflict] * posed.may_conflict)

    def _follow(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, posed = namespace(problem.x0), problem.objective
        new, report = path.step(problem, posed.model, state.path, budget, posed.by_distance)
        state, shown = state._replace(path=new), report.evidence
        if posed.bundle:
            shown = shown._replace(stuck=shown.stuck | (problem.max_rounds - budget > _CREEPING))
        if posed.may_conflict:
            searches = shown.stuck & ~new.best.point.is_feasible & ~state.searched
            search = when(searches, lambda _: conflict.begin(problem, posed.model, new), state.search)
            state, shown = (
                state._replace(search=search, searched=state.searched | searches),
                shown._replace(stuck=shown.stuck & ~searches),
            )
            report = report._replace(evidence=shown, phase=searches.astype(np.int32) * posed.conflict_phase)
        if not posed.bundle:
            return state, report
        is_met = shown.error <= problem.tolerance(shown.scale, shown.zero)
        hands_over = (
            ((shown.stuck & ~is_met) | (is_met & posed.is_stand_in)) & ~shown.infeasible & (report.rounds < budget)
        )
        x = report.x if posed.is_limited else select(report.value <= state.first[1], report.x, state.first[0])
        takeover = when(
            hands_over, lambda _: _take_over(problem, x, 0 * new.first_gap, xp.zeros((), np.int32)), state.takeover
        )
        shown = shown._replace(stuck=shown.stuck & ~hands_over, not_convex=shown.not_convex & ~hands_over)
        if posed.is_stand_in:
            shown = shown._replace(error=shown.error + np.inf)
            report = report._replace(value=report.value + np.inf, gap=report.gap + np.inf)
        extra = hands_over.astype(np.int32)
        counts = {"queries": add(report.queries, tally(extra)), "rounds": report.rounds + extra}
        return state._replace(takeover=takeover), report._replace(
            evidence=shown, phase=report.phase + extra * _BUNDLE, **counts
        )

    def _seek_conflict(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, posed, old = namespace(problem.x0), problem.objective, state.path
        assert state.search is not None
        search, is_proven, rounds = conflict.step(posed.model, old, state.search, budget)
        # The multipliers that are reported are those of the proof. The objective's groups come first.
        blocks = state.search.now.blocks
        proof = state.search.now._replace(x=old.now.x, blocks=[*old.now.blocks[: -len(blocks) or None], *blocks])
        state = state._replace(search=search, path=old._replace(proof=select(is_proven, proof, old.proof)))
        phase = xp.where(search.is_over, _PATH, posed.conflict_phase)
        value = old.view.locals[0].true[0] + (np.inf if posed.is_stand_in else 0)
        return state, make_report(
            old.now.x, value, infeasible=is_proven, queries=tally(rounds), rounds=rounds, phase=phase
        )

    def _cut(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, posed, old = namespace(problem.x0), problem.objective, state.takeover
        assert old is not None
        inner, report = posed.bundle.step(_as_black_box(problem, old.price), old.state, budget)
        new, shown = old._replace(state=inner), report.evidence
        tolerance, value, gap, is_feasible = (
            problem.tolerance(shown.scale, shown.zero),
            report.value,
            report.gap,
            xp.asarray(True),
        )
        if posed.is_limited:
            excess = violations(posed.model.limits, report.x[None])[0][0]
            point = measure(problem, posed.model, report.x, state.path.length)
            value, is_feasible = value - old.price * excess, point.is_feasible
            gap, new = xp.maximum(gap, old.price * excess), new._replace(violation=point.violation)
            has_left = excess > 1e3 * (norm(state.path.length) + norm(old.start))
            raises = (
                ~is_feasible
                & ((shown.error <= tolerance) | shown.stuck | has_left)
                & (old.raises < _MOST_RAISES)
                & (budget > 1)
            )
            again = lambda _: _take_over(
                problem, select(has_left, old.start, report.x), _RAISE * old.price, old.raises + 1
            )
            new, extra = when(raises, again, new), raises.astype(np.int32)
            shown = shown._replace(
                stuck=shown.stuck & ~raises,
                non_finite=shown.non_finite & ~raises,
                unbounded=shown.unbounded & is_feasible,
            )
            report = report._replace(queries=add(report.queries, tally(extra)), rounds=report.rounds + extra)
        error = xp.where(is_feasible, xp.maximum(shown.error, gap), np.inf)
        # The path's own point is returned if it is good enough.
        loss = xp.maximum(old.start_value - value, 0)
        x, value, gap, error = select(
            error + loss <= tolerance,
            (old.start, old.start_value, gap + loss, error + loss),
            (report.x, value, gap, error),
        )
        shown = shown._replace(error=error, scale=abs(value))
        return state._replace(takeover=new), report._replace(
            x=x, value=value, gap=gap, evidence=shown, phase=report.phase + _BUNDLE
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        xp, posed, takeover = namespace(problem.x0), problem.objective, state.takeover
        model, now = posed.model, state.path.proof
        by_planes = xp.asarray(False) if takeover is None else takeover.is_on
        planes = takeover and posed.bundle.dual(problem, takeover.state).witness
        kept = state.path._replace(fixed=state.path.fixed if posed.by_distance else [])
        if not posed.is_limited:
            return Dual(witness=Certificate(kept, 0 * now.x, planes, by_planes))
        prices = [
            w * block.mixture[0] if slot.kink < 0 else None
            for slot, w, block in zip(model.slots, state.path.view.weights, now.blocks, strict=True)
        ]
        rows, functions = next(model.of_source(ROWS, prices), None), list(model.of_source(RESULTS, prices))
        bounds = state.path.bound_prices
        multipliers = model.limits.multipliers(bounds, rows, now.prices, functions)
        unknown = lambda part: xp.where(by_planes, np.nan, part)
        multipliers = multipliers._replace(
            bounds=unknown(bounds), constraints=tuple(map(unknown, multipliers.constraints))
        )
        violation = path.violation(problem, model, state.path)
        violation = violation if takeover is None else xp.where(by_planes, takeover.violation, violation)
        return Dual(None, Certificate(kept, bounds, planes, by_planes), multipliers, violation)
