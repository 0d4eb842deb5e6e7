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
INTERFACE = json.loads((RELEASED / "interface_1.json").read_text())
# At the released value the wall hid nothing.
CORRECTED_DEFAULTS = {("shielded_nemirovski", "constant")}


def test_statuses_keep_their_numbers():
    assert {name: int(msj.Status[name]) for name in INTERFACE["statuses"]} == INTERFACE["statuses"]


@pytest.mark.parametrize("path", INTERFACE["signatures"])
def test_released_calls_still_bind(path):
    module, name = path.rsplit(".", 1)
    released, found = INTERFACE["signatures"][path], getattr(importlib.import_module(module), name)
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
