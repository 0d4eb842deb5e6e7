"""Tables that do not fit in memory."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from checks import assert_solved, least

import multiscale_jax as msj
from bench import references
from bench.problems import regression, separable
from multiscale_jax.fits import fitting, groups


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is one of Linux")
def test_every_fit_runs_under_a_cap_with_no_room_for_a_copy():
    command = [sys.executable, "-m", "bench.mapped", "1200000", "450000000"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=os.environ | {"XLA_FLAGS": ""})
    assert printed.count(b"`") == 2 * 6


@pytest.mark.parametrize("columns", [5, 1100])
def test_rows_that_are_centred_as_they_are_read_give_the_same_fits(columns, dtype):
    points, labels = separable(300 if columns == 5 else 80, columns)
    points = (points + (1e6 if dtype == np.float64 else 30)).astype(dtype)
    copied = msj.enclosing_ball(points), msj.max_margin(points, labels)
    with mock.patch.object(fitting, "_MOST_COPIED", 0):
        lazy = msj.enclosing_ball(points), msj.max_margin(points, labels)
    for found, expected in zip(lazy, copied, strict=True):
        assert found.success and found.value.dtype == dtype
        assert abs(found.value - expected.value) <= max(found.gap, expected.gap)
    if columns == 5:
        assert_solved(lazy[0], references.ball_radius(points.astype(float) - points[0]))


@pytest.mark.parametrize("count", [3, 70])
def test_groups_that_are_summed_in_blocks_match_cvxpy(count, dtype):
    (design, y), codes, x = regression(500, 4), np.arange(500) % count, cp.Variable(4)
    means = [cp.sum_squares(design[codes == k] @ x - y[codes == k]) / (codes == k).sum() for k in range(count)]
    loss, data = lambda x, row: (row[0] @ x - row[1]) ** 2, (design.astype(dtype), y.astype(dtype))
    with mock.patch.object(groups, "BATCH_BUDGET", 0), mock.patch.object(groups, "cache_block", lambda _: 150):
        assert_solved(msj.worst_group_fit(loss, np.zeros(4, dtype), data, codes), least(cp.maximum(*means)))


def test_a_tall_chebyshev_fit_takes_bounds():
    (design, y), x = regression(5000, 3), cp.Variable(3)
    assert_solved(msj.chebyshev_fit(design, y, bounds=(0, 0.1)), least(cp.norm_inf(design @ x - y), x >= 0, x <= 0.1))
