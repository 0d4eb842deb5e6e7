"""`SmoothedNewton`: steps along the central path, and a finish that a certificate judges."""

import dataclasses

import jax
import numpy as np

from ..core.compiling import to_host
from ..core.control import select, when
from ..core.counting import tally
from ..core.problem import Dual, Method, Problem, Report, Step, method, report
from ..core.status import naming
from ..evidence.certificate import assess
from ..evidence.chords import CHORD_POINTS, Witnessed, witness_along
from ..kernels.numerics import generic_direction, namespace
from ..lowering.form import OBJECTIVE, evaluate
from .concluding import conclude
from .factoring import LEAST_SPARSE, choose, is_chain, may_be_dense, may_be_sparse, sparse_system
from .finish import Finish, Goal
from .following import follow
from .iterate import degree_of, equality_residual, for_cones
from .progress import Progress
from .start import first_point, starting_point
from .state import Best, Relief, Start, State
from .system import System


@method
class SmoothedNewton(Method):
    """A primal-dual interior-point method on the problem's own kinks and constraints.

    It is the default wherever the objective and the constraints can be written as atoms, such as `abs`, `maximum`
    and norms, and a smooth remainder. It finishes on the active set, so an unknown that sits on its own kink or bound
    comes back exactly there, and the gap is global. A problem that cannot be written so goes to `ParallelBundle`.

    Examples:
        >>> lasso = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2 + jnp.abs(x).sum()
        >>> x = msj.minimize_nonsmooth(lasso, jnp.ones(2), method=msj.SmoothedNewton()).x
        >>> round(float(x[0]), 2), float(x[1])
        (2.0, 0.0)
    """

    solves = ("minimize_nonsmooth", "minimize_max", "minimize")
    default_rounds = 3000

    def for_host(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, objective=to_host(problem.objective))

    def state_size(self, problem: Problem) -> int:
        """That of the form's largest array. A sparse factor is made on the host, so its steps count as small."""
        form = problem.objective.form
        if not is_chain(form) and self.is_factored(problem, must_be_sparse=True):
            return 0
        return max(map(np.size, jax.tree.leaves(form)))

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return follow, conclude

    def init(self, problem: Problem) -> tuple[State, Report]:
        form, xp = problem.objective.form, namespace(problem.x0)
        x = form.clip(xp.concatenate([problem.x0, xp.zeros(form.slope.size - form.count, problem.x0.dtype)]))
        first, zero = first_point(form, x), xp.zeros((), x.dtype)
        choice = choose(form, first)
        now, point, lengths, mu = starting_point(form, first, choice.hessian)
        # A compiled loop needs all its state from the start.
        faces = [] if xp is np else for_cones(form, lambda atom, s, z: atom.cone.face(s, z, s, z), now.s, now.z)
        slopes = [None if at == form.bounds else xp.zeros_like(block.offset) for at, block in enumerate(form.blocks)]
        best, finish = (
            Best(x, zero + np.inf, zero + np.inf, zero, 0 * x, slopes, now.y),
            Finish.begin(form, Goal.FACE.value, faces, now, point),
        )
        progress = Progress.at(mu * degree_of(form, now.s))
        start, stiffest = (
            Start(now, lengths, mu, choice),
            lengths + np.inf if form.order > LEAST_SPARSE and form.constraints else None,
        )
        state = State(
            start, now, point, now, progress, finish, best, zero + 1, Relief(zero, now.y), stiffest, xp.zeros_like(x)
        )

        data = [point.value, *point.arguments, *([equality_residual(form, x)] if form.equalities else [])]
        is_unsound, witnessed = ~xp.asarray(form.is_sound), Witnessed.nothing(x)
        if form.may_be_unsound:
            direction = lengths * generic_direction(x) / abs(generic_direction(x)).max()
            witnessed = when(is_unsound, lambda _: witness_along(form, now.x, direction, lengths), witnessed)
        return state, report(
            *state.answer(form),
            queries=tally(2 + CHORD_POINTS * is_unsound.astype(np.int32)),
            rounds=1,
            non_finite=~xp.isfinite(sum((0 * part).sum() for part in data)),
            infeasible=form.lower is not None and form.upper is not None and (form.lower > form.upper).any(),
            not_convex=witnessed.is_found,
            detail=naming(witnessed.constraint),
            stuck=is_unsound,
        )

    @np.errstate(all="ignore")
    def is_factored(self, problem: Problem, must_be_sparse: bool) -> bool:
        """Whether its steps on the host would factor a matrix. A sparse one's analysis is kept for them."""
        form = problem.objective.form
        if not may_be_sparse(form):
            return may_be_dense(form) and not must_be_sparse
        form = to_host(form)
        point = evaluate(form, np.zeros_like(form.slope), lambda at, u: 1 + form.atoms[at].value(u))
        s = for_cones(
            form, lambda atom, u, t: atom.cone.at_least(atom.slack(u, t), 1.0), point.arguments, point.results
        )
        system = System(
            form, point, s, for_cones(form, lambda atom, s: atom.cone.scaling(s, s), s), 1 + 0 * point.value
        )
        is_sparse = sparse_system(system, system.terms(False), None, 1 + point.x, lambda: 1 + point.x) is not None
        return is_sparse or (may_be_dense(form) and not must_be_sparse)

    def dual(self, problem: Problem, state: State) -> Dual:
        posed, best = problem.objective, state.best
        form, weights, multipliers, violation = posed.form, None, None, best.violation
        if posed.has_weights:
            (weights,) = (
                y.ravel() for y, block in zip(best.slopes, form.blocks, strict=True) if block.parent == OBJECTIVE
            )
        if posed.order is not None:
            inequalities = [best.slopes[at][0] for at in form.constraints]
            equalities = best.equalities[: form.given_equalities] if form.given_equalities else None
            multipliers = posed.order.multipliers(best.bounds[: form.count], inequalities, equalities)
        if form.may_be_infeasible:
            x, is_stale = (
                select(best.value < np.inf, best.x, form.clip(state.now.x)),
                (state.relief.share > 0) | (best.value == np.inf),
            )
            violation = when(is_stale, lambda _: assess(form, x, state.start.lengths).violation, violation)
        return Dual(weights, state, multipliers, violation)
