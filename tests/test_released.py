"""Programs written for a release keep running, and what they stored keeps opening."""

import importlib
import inspect
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import multiscale_jax as msj

RELEASED = Path(__file__).parent / "released"
INTERFACES = {version: json.loads((RELEASED / f"interface_{version}.json").read_text()) for version in (1, 2, 3)}
# At the released value the wall hid nothing.
CORRECTED_DEFAULTS = {("shielded_nemirovski", "constant")}


@pytest.mark.parametrize("version", INTERFACES)
def test_statuses_keep_their_numbers(version):
    statuses = INTERFACES[version]["statuses"]
    assert {name: int(msj.Status[name]) for name in statuses} == statuses


@pytest.mark.parametrize(("version", "path"), [(v, path) for v in INTERFACES for path in INTERFACES[v]["signatures"]])
def test_released_calls_still_bind(version, path):
    module, name = path.rsplit(".", 1)
    released, found = INTERFACES[version]["signatures"][path], getattr(importlib.import_module(module), name)
    if released is None:
        return
    parameters = inspect.signature(found).parameters
    for position, (argument, kind, *default) in enumerate(released):
        now = parameters[argument]
        assert now.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(parameters).index(argument) == position
        assert not default or repr(now.default) == default[0] or (name, argument) in CORRECTED_DEFAULTS
    added = [now for argument, now in parameters.items() if argument not in [old[0] for old in released]]
    assert all(now.default is not inspect.Parameter.empty for now in added)


def test_a_stored_solution_opens_whole():
    stored = pickle.loads((RELEASED / "solution_1.pickle").read_bytes())
    for solution in (stored, pickle.loads(pickle.dumps(stored)), jax.tree.map(lambda leaf: leaf, stored)):
        assert solution.success
        assert list(solution.x) == ["centre"]
        assert (float(solution.value), float(solution.radius), int(solution.queries), int(solution.rounds)) == (
            3,
            9,
            88,
            7,
        )
        np.testing.assert_allclose(solution.weights, [0.5, 0, 0.5], atol=1e-6)
        assert int(solution.history.length) == 4
        np.testing.assert_allclose(solution.history.value[:4], [7, 3.3333418, 3.0000014, 3], rtol=1e-7)
        np.testing.assert_array_equal(solution.history.queries[:4], [4, 32, 60, 88])
        assert solution.violation == 0
        assert solution.multipliers is None
        assert "SUCCESS" in repr(solution)


def test_a_stored_solution_with_multipliers_opens_whole():
    """The point of x ≥ 0, x₀ + x₁ + x₂ = 1, x·x ≤ 9 nearest to (2, 2, −1), by half its squared distance."""
    stored = pickle.loads((RELEASED / "solution_2.pickle").read_bytes())
    for solution in (stored, pickle.loads(pickle.dumps(stored)), jax.tree.map(lambda leaf: leaf, stored)):
        assert solution.success and solution.value == pytest.approx(2.75)
        assert np.linalg.norm(solution.x["w"] - np.array([0.5, 0.5, 0])) <= solution.distance < 1e-6
        assert isinstance(solution.multipliers, msj.Multipliers) and 0 <= solution.violation < 1e-9
        np.testing.assert_allclose(solution.multipliers.bounds, [0, 0, -2.5], atol=1e-5)
        np.testing.assert_allclose(solution.multipliers.constraints, [[1.5], [0]], atol=1e-5)
        assert solution.history.value[solution.history.length - 1] == solution.value
        assert solution.history.queries[solution.history.length - 1] == solution.queries


def test_a_stored_solution_of_a_tail_opens_whole():
    """The level x ≤ 1/2 that lies nearest, in the mean, to the two farthest of 0, 1, 2 and 10."""
    stored = pickle.loads((RELEASED / "solution_3.pickle").read_bytes())
    for solution in (stored, pickle.loads(pickle.dumps(stored)), jax.tree.map(lambda leaf: leaf, stored)):
        assert solution.success and solution.x == {"level": 0.5} and solution.violation == 0
        assert solution.value == pytest.approx(5.5) and solution.gap < 1e-13
        assert (int(solution.queries), int(solution.rounds), int(solution.history.length)) == (48, 9, 8)
        np.testing.assert_allclose(solution.weights, [0, 0, 0.5, 0.5], atol=1e-9)
        np.testing.assert_allclose(solution.multipliers.bounds, [1])
        assert solution.history.value[-1] == solution.value
