"""A quick slice of the sweep, and proof that it can fail."""

import dataclasses

import numpy as np
import pytest

import multiscale_jax as msj
from bench import sweep


def assert_no_false_claim(outcomes):
    assert not any(outcome.false_success or outcome.false_gap or outcome.false_reason for outcome in outcomes)
    assert sum(outcome.missed for outcome in outcomes) <= 2


@pytest.mark.parametrize("family", sweep.FAMILIES)
def test_random_problems_give_no_false_success_gap_or_reason(family, dtype):
    assert_no_false_claim(sweep.run(family, dtype, 40, sizes=(8,)))


@pytest.mark.parametrize("family", ["kinks", "constrained", "other_units", "infeasible"])
def test_nor_do_other_sizes(family, dtype):
    assert_no_false_claim(sweep.run(family, dtype, 40, sizes=(1, 2, 30)))


@pytest.mark.parametrize("family", ["kinks", "other_units"])
def test_nor_does_jit(family, dtype):
    assert_no_false_claim(sweep.run(family, dtype, 40, sizes=(8,), spoil=sweep.under_jit))


def changed(**changes):
    def spoil(solve):
        solution = solve()
        return dataclasses.replace(solution, **{name: change(solution) for name, change in changes.items()})

    return spoil


@pytest.mark.parametrize(
    ("family", "spoil", "fault"),
    [
        ("smooth", changed(x=lambda found: found.x * (1 + 3e-6)), "false_success"),
        ("smooth", changed(gap=lambda found: 0 * found.gap), "false_gap"),
        ("maximum", lambda solve: solve(rtol=1e-2), "false_success"),
        ("bundle", changed(gap=lambda found: found.gap / 100), "false_gap"),
        ("no_minimizer", changed(status=lambda _: np.int32(msj.Status.SUCCESS)), "false_success"),
        ("chebyshev", changed(status=lambda _: np.int32(msj.Status.NOT_CONVEX)), "false_reason"),
    ],
)
def test_the_sweep_catches_a_solver_that_is_broken_on_purpose(family, spoil, fault):
    assert any(getattr(outcome, fault) for outcome in sweep.run(family, np.float64, 10, (8,), spoil))
