import pytest

from bench import sweep


@pytest.mark.parametrize("family", sweep.FAMILIES)
def test_random_problems_give_no_false_success_and_no_false_gap(family, dtype):
    outcomes = sweep.run(family, dtype, 40)
    assert not any(outcome.false_success or outcome.false_gap for outcome in outcomes)
    assert sum(outcome.status == "SUCCESS" for outcome in outcomes) >= 38
