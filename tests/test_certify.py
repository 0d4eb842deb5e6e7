"""The certificate alone, on points and multipliers whose Lagrangian bound is worked out by hand."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from pytest import approx

from multiscale_jax import LinearConstraint
from multiscale_jax.core.variables import flat_layout
from multiscale_jax.evidence import certificate
from multiscale_jax.evidence.curvature import least_curvature
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering.constraints import read_constraints
from multiscale_jax.lowering.reader import Reader
from multiscale_jax.reading.tracing import trace
from multiscale_jax.solvers.structured import pose_form

EPS = np.finfo(float).eps
# The objective, the bounds and the constraints.
PROBLEMS = {
    "rows": (lambda x: x.sum(), None, LinearConstraint([[1.0, 0], [1, 2]], lb=[1, 3])),
    "box": (lambda x: 2 * x[0] - 3 * x[1], (np.array([1.0, 0]), np.array([5.0, 7])), None),
    "half_a_box": (lambda x: 2 * x[0] - 3 * x[1], (1.0, None), None),
    "line": (lambda x: x @ x + 1, None, LinearConstraint([[1.0, 1]], 2, 2)),
    "curve": (lambda x: jnp.exp(x).sum() - x.sum(), (-1.0, 2.0), None),
    "kinks": (lambda x: jnp.abs(x).sum() + x.sum() / 2, None, None),
    "offset": (lambda x: x.sum() - 2e9, (1e9, None), None),
    "no_room": (lambda x: x.sum(), (0.0, None), LinearConstraint([[1.0, 1]], -2, -2)),
    "one_point": (lambda x: x.sum(), (0.1, None), LinearConstraint([[3.0, 7]], 1, 1)),
}


@functools.cache
@full_precision
def form_of(name):
    (fn, bounds, constraints), start = PROBLEMS[name], np.zeros(2)
    layout = flat_layout(start)
    objective = Reader(trace(fn, start, layout, (), (), "fn")).result()
    return pose_form(
        objective, None, start, layout, read_constraints(bounds, constraints, start, layout), {}
    ).problem.objective.form


@full_precision
@np.errstate(all="ignore")
def certify(name, x, z=None, tangent=None, y=None, objective=1, **changes):
    form, floats = dataclasses.replace(form_of(name), **changes), functools.partial(np.array, dtype=float, ndmin=2)
    cones, tangents = ([None if given is None else floats(given)] * len(form.blocks) for given in (z, tangent))
    duals = certificate.Duals(cones, tangents, None if y is None else floats(y)[0], np.float64(objective))
    return certificate.certify(form, floats(x)[0], duals, np.ones(2))


def test_inequalities():
    gap = lambda x, z: certify("rows", x, z).gap
    assert gap([1, 1], [0.5, 0.5]) < 1e-14
    assert gap([2, 4], [0.5, 0.5]) == approx(4)
    assert gap([1, 1], [0.5, 0.5 + 1e-12]) == np.inf  # the plane is not level
    assert gap([1, 1], [0.75, 0.25]) == np.inf  # nor along one axis
    assert gap([1, 1 - 1e-9], [0.5, 0.5]) == np.inf  # x is not feasible


def test_a_violation_within_the_leeway_counts_at_its_worth_and_is_not_exact():
    found = certify("rows", [1, 1 - 1e-12], [0.5, 0.5])
    assert found.gap == approx(1e-12, rel=0.1, abs=0) and not found.is_exact
    assert certify("rows", [1, 1], [0.5, 0.5]).is_exact and not certify("rows", [2, 4], [0.5, 0.5]).is_exact


def test_a_slope_that_is_left_over_leads_to_its_bound():
    found = certify("box", [2, 3])
    assert found.gap == approx(2 * 1 + 3 * 4) and found.bound.bounds == approx([-2, 3])
    assert certify("half_a_box", [2, 3]).gap == np.inf


def test_an_equality_binds_from_both_sides():
    gap = lambda x: certify("line", x, tangent=[1, 1], y=[-2]).gap
    assert gap([1, 1]) < 1e-13 and gap([3, -1]) == approx(8)
    assert gap([1, 1 + 1e-9]) == gap([1, 1 - 1e-9]) == np.inf


def test_a_smooth_atom_enters_by_its_tangent():
    x = np.array([1.0, -0.5])
    assert certify("curve", x, tangent=[0, 0]).gap == approx(np.sum(np.exp(x) - x) - 2)


def test_a_kink_enters_by_a_subgradient():
    assert certify("kinks", [-1, -2], [[0.75, 0.75], [0.25, 0.25]]).gap == approx(1.5)


def test_the_gap_is_no_less_than_the_rounding_of_the_value():
    assert certify("offset", [1e9, 1e9]).gap >= 1e9 * EPS


def test_a_form_that_may_not_be_convex_proves_nothing():
    assert certify("box", [1, 7], is_sound=np.False_).gap == np.inf


def test_a_contradiction_is_a_bound_above_zero_without_the_objective():
    assert certify("no_room", [1, 2], y=[1], objective=0).contradiction == approx(1)
    assert certify("no_room", [1, 2], y=[-1], objective=0).contradiction == 0
    assert certify("no_room", [1, 2], y=[10], objective=1).contradiction == 0
    assert certify("rows", [1, 1], [0, 0], objective=0).gap == np.inf


def test_rounding_is_no_contradiction():
    points = 0.1 + np.random.default_rng(0).random((20, 2))
    assert not any(certify("one_point", x, y=[1], objective=0).contradiction for x in points)


def test_a_row_of_rounding_is_no_downward_curve():
    """The Hessian of a logsumexp that is linear in the first unknown, as autodiff rounds it."""
    rounded = np.array([[-2e-23, -2e-23, 0], [0, 0.25, -0.25], [0, -0.25, 0.25]])
    bent = rounded * [[1, 0, 0], [1, 1, 1], [1, 1, 1]]
    assert not least_curvature(rounded)[1].any()
    assert (direction := least_curvature(bent)[1]) @ bent @ direction < 0
