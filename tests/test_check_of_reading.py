"""No claim stands unless the standard form has the values of the user's own functions."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import multiscale_jax as msj
from multiscale_jax.core.variables import flat_layout
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering import (
    assembly,
    bilinear,
    complex,
    hinges,
    kinks,
    linear,
    merging,
    piecewise,
    powers,
    products,
    roots,
    scans,
    sorting,
    spectra,
)
from multiscale_jax.lowering.expression import Unreadable
from multiscale_jax.lowering.reader import Reader
from multiscale_jax.reading.tracing import trace
from multiscale_jax.solvers.structured import pose_form

rng = np.random.default_rng(0)
A, B, TARGET = rng.normal(size=(4, 4)), rng.normal(size=4), np.array([3.0, -2, 0.25, 1])
l1, norm, relu = lambda u: jnp.abs(u).sum(), jnp.linalg.norm, jax.nn.relu
symmetric = lambda v: v.reshape(2, 2) + v.reshape(2, 2).T + 40 * np.eye(2)
decayed = lambda v: jax.lax.scan(lambda state, push: (state / 2 + push,) * 2, 0.0, jnp.tile(v, 50))[1]

# A rule's function, a right and a wrong piece of its source, and a program that it reads.
FAULTS = {
    "difference": (linear.entrywise, "-second if", "second if", lambda v: l1(A @ v - v)),
    "quotient": (linear.entrywise, "else 1 / factors", "else factors", lambda v: l1(v) / 3),
    "where": (linear.entrywise, "which == at, np", "which != at, np", lambda v: norm(jnp.where(B > 0, v, 0))),
    "gather": (linear._moved, "[result].ravel()", "[result].ravel()[::-1]", lambda v: l1(v[:3] - B[:3])),
    "scatter": (linear._scattered, "astype(int) - 1", "astype(int) - 2", lambda v: l1(v.at[1].add(v[2]))),
    "jacobian": (linear.by_jacobian, ".shifted(offset)", "", lambda v: l1(jnp.fft.fft(v + 1j).imag)),
    "product_with_data": (products.dense_product, "from_array(data)", "from_array(data.T)", lambda v: l1(A @ v)),
    "cumsum": (scans.running_sum, "-1 if is_reversed else 1", "-1", lambda v: l1(jnp.cumsum(v))),
    "scan": (scans.lifted_scan, "places - sum(sizes)", "places", lambda v: l1(decayed(v))),
    "pieces": (piecewise.combined, '"gt" if kind', '"lt" if kind', lambda v: -relu(v).sum()),
    "hinge": (hinges._hinges, "own.knots, lows, highs", "own.knots, 2 * lows, highs", lambda v: relu(1 - v).sum()),
    "line": (hinges._with_line, "values - of_hinges", "values + 1 - of_hinges", lambda v: l1(v)),
    "spline": (hinges._spline, "2 * half", "half", lambda v: jnp.sum(relu(v) ** 2)),
    "maximum": (kinks._extreme, '"max" in node.name', '"min" in node.name', lambda v: -jnp.max(v)),
    "square": (powers.square, "Square(np.ones", "Square(2 * np.ones", lambda v: jnp.sum(v**2) + l1(v)),
    "power": (powers.power, "exponent * ones", "2 * ones", lambda v: jnp.sum(jnp.abs(v) ** 3)),
    "form": (bilinear.inner_product, "product(first, second)", "product(first, first)", lambda v: v @ A @ v),
    "norm": (roots._by_result, "abs(weights) ** (1 / power)", "abs(weights)", lambda v: jnp.sqrt(jnp.mean(v**2))),
    "root_of_a_form": (roots._completed_square, "factor.T *", "factor *", lambda v: jnp.sqrt(v @ (A @ A.T) @ v)),
    "modulus": (complex.read_complex, "Norm(2)", "Norm(8)", lambda v: jnp.abs(jnp.fft.fft(v))[0]),
    "sort": (sorting._descending, "_finite(entries)", "_finite(-entries)", lambda v: jnp.sort(v)[-2:].sum()),
    "levels": (assembly._Forest.above_levels, "(ranks + 1).astype", "(ranks + 2).astype", lambda v: jnp.sort(v)[-1]),
    "cummax": (sorting.running_extreme, 'node.params["reverse"]', "True", lambda v: jax.lax.cummax(v)[1]),
    "eigenvalue": (spectra.eigenvalues, "2), matrix)", "2), -matrix)", lambda v: jnp.linalg.eigvalsh(symmetric(v))[1]),
    "svd": (spectra._dilated, "= places, places", "= places // 2, 0 * places", lambda v: norm(v.reshape(2, 2), 2)),
    "log_det": (spectra._log_determinant, "(ones, ", "(2 * ones, ", lambda v: -jnp.linalg.slogdet(symmetric(v))[1]),
    "merging": (merging._as_one, ".take(by_piece)", "", lambda v: sum(norm(v - shift) for shift in range(9))),
}


def break_rule(monkeypatch, name):
    rule, right, wrong, fn = FAULTS[name]
    source, scope = inspect.getsource(rule), dict(rule.__globals__)
    assert source.count(right) == 1
    exec("if True:\n" * source.startswith(" ") + source.replace(right, wrong), scope)
    monkeypatch.setattr(rule, "__code__", scope[rule.__name__].__code__)
    return fn


@full_precision
def posed(fn):
    start = np.zeros(4)
    traced = trace(fn, start, flat_layout(start), (), (), "fn")
    return pose_form(Reader(traced).result(), traced, start, flat_layout(start), None, {})


@pytest.mark.parametrize("name", FAULTS)
def test_a_broken_rule_is_caught_before_the_solve(name, monkeypatch):
    if name not in ("maximum", "pieces"):  # which are concave until their rules are broken
        posed(FAULTS[name][3])
    with pytest.raises(Unreadable, match="other values"):
        posed(break_rule(monkeypatch, name))


def shrunk(v, target=TARGET):
    return jnp.sum((v - target) ** 2) / 2 + l1(v) / 3


LEAST = float(shrunk(TARGET - np.sign(TARGET) * np.minimum(abs(TARGET), 1 / 3)))


def test_outside_jit_a_misread_objective_is_solved_as_a_black_box(monkeypatch):
    break_rule(monkeypatch, "quotient")
    solution = msj.minimize_nonsmooth(shrunk, np.zeros(4))
    assert solution.success and solution.value == pytest.approx(LEAST, rel=1e-6)
    assert "ParallelBundle" in repr(solution) and "other values" in repr(solution)


@pytest.mark.parametrize("form", ["ours", "scipy"])
def test_outside_jit_a_misread_constraint_is_solved_as_a_black_box(form, monkeypatch):
    break_rule(monkeypatch, "quotient")
    third = lambda v: v[0] / 3 - 0.5
    limit = msj.ConvexConstraint(third) if form == "ours" else scipy.optimize.NonlinearConstraint(third, -np.inf, 0)
    solution = msj.minimize(lambda v: jnp.sum((v - TARGET) ** 2), np.zeros(4), constraints=limit)
    assert solution.success and solution.value == pytest.approx(1.5**2, rel=1e-5)


def test_a_form_that_differs_only_near_the_answer_is_caught_there(monkeypatch):
    fn = lambda v: 0.5 * jnp.sum((v - 1000) ** 2) + relu(v - 900).sum() / 3
    break_rule(monkeypatch, "quotient")
    posed(fn)
    solution = msj.minimize_nonsmooth(fn, np.zeros(4))
    assert solution.success and solution.value == pytest.approx(float(fn(np.full(4, 1000 - 1 / 3))), rel=1e-6)


def test_under_jit_and_vmap_only_the_misread_member_loses_its_claim(dtype, monkeypatch):
    break_rule(monkeypatch, "quotient")
    fn = lambda v, divisor: jnp.sum((v - TARGET.astype(dtype)) ** 2) / divisor
    solve = lambda divisor: msj.minimize(fn, np.zeros(4, dtype), (divisor,), bounds=(0, None))
    found = jax.jit(jax.vmap(solve))(np.array([1, 2], dtype))  # the broken rule multiplies
    assert found.status.tolist() == [msj.Status.SUCCESS, msj.Status.MISREAD]
    np.testing.assert_allclose(found.value, [4, 2], rtol=1e-5)
    assert found.gap[1] == np.inf and "method=ParallelBundle()" in found.message[1]


def test_under_jit_a_constraint_that_was_misread_as_a_matrix_voids_the_claim(monkeypatch):
    break_rule(monkeypatch, "quotient")

    def solve(divisor):
        limit = scipy.optimize.NonlinearConstraint(lambda v: v[0] / divisor, -np.inf, 0.5)
        return msj.minimize(lambda v: jnp.sum((v - TARGET) ** 2), np.zeros(4), constraints=limit)

    assert jax.jit(solve)(3.0).status == msj.Status.MISREAD


def test_a_misread_loss_of_a_tail_is_solved_as_a_black_box(monkeypatch):
    break_rule(monkeypatch, "quotient")
    solution = msj.minimize_max(lambda v, y: jnp.abs(v - y) / 3, 0.0, np.array([0.0, 1, 2, 9]), tail=0.5)
    assert solution.success and solution.value == pytest.approx(1.5, rel=1e-5)


def test_the_value_and_the_violation_are_those_of_the_users_functions():
    # In float32 the user's own steps lose digits that the form keeps.
    coarse = lambda u: u.astype(np.float32).astype(float)
    fn, limit = lambda v: l1(coarse(v) - 7.0), lambda v: coarse(v) - 0.1
    solution = msj.minimize_nonsmooth(fn, np.zeros(1), constraints=msj.ConvexConstraint(limit), history=True)
    assert solution.success and solution.x[0] == pytest.approx(0.1, abs=1e-14)
    assert solution.value == fn(solution.x) == solution.history.value[-1] != 6.9
    assert solution.violation == limit(solution.x)[0] > 1e-9
    assert solution.gap >= abs(solution.value - 6.9)


def test_a_zero_that_is_only_the_forms_rounding_excuses_no_gap(monkeypatch):
    monkeypatch.setitem(FAULTS, "far", (hinges._with_line, "** -0.25", "** -9", None))
    break_rule(monkeypatch, "far")
    solution = msj.minimize_nonsmooth(lambda v: jnp.sum(jnp.maximum(v, -1e20) + (v - 3) ** 2), np.zeros(1))
    assert not solution.success and solution.value == pytest.approx(float(solution.x[0] + (solution.x[0] - 3) ** 2))
