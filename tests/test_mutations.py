"""Each small fault in the certificate fails one of its tests."""

import inspect

import pytest
import test_certify

from multiscale_jax.evidence import certificate

MUTATIONS = {
    "no_slackness": ("y, slackness + under", "y, slackness"),
    "rows_slackness_flipped": ("under = -(y * u).sum(axis=0) if", "under = (y * u).sum(axis=0) if"),
    "kinks_line_flipped": ("weight * result - (y * u)", "weight * result + (y * u)"),
    "tangent_without_its_slope": (" - (there.slope * du).sum(axis=0)", ""),
    "square_at_the_tangent": ("atom.value(du) if", "0 * atom.value(du) if"),
    "equalities_pull_flipped": ("residual + matrix.transposed_dot(y),", "residual - matrix.transposed_dot(y),"),
    "equalities_slackness_flipped": ("slackness - y @ off", "slackness + y @ off"),
    "equalities_one_sided": ("(abs(matrix.dot(x) - targets), half", "((matrix.dot(x) - targets), half"),
    "bounds_swapped": ("residual > 0, below, above", "residual > 0, above, below"),
    "bounds_cost_nothing": ("slackness += abs(residual)", "slackness += 0 * abs(residual)"),
    "bounds_multipliers_flipped": ("xp.where(is_held, -residual, 0)", "xp.where(is_held, residual, 0)"),
    "level_along_any_axis": ("(room < np.inf)).all()", "(room < np.inf)).any()"),
    "level_too_loosely": ("allowed = ROUNDINGS * eps * terms", "allowed = eps**0.5 * terms"),
    "feasible_too_loosely": ("** -0.25", "** -0.5"),
    "feasibility_ignored": ("is_valid & primal.is_feasible &", "is_valid &"),
    "violations_cost_nothing": (", 0) + bound.excess + noise", ", 0) + noise"),
    "no_rounding": ("+ bound.excess + noise", "+ bound.excess"),
    "soundness_ignored": ("bound.is_level & form.is_sound", "bound.is_level"),
    "floor_under_a_slope": ("xp.where(form.slope.any(), -np.inf, form.constant)", "form.constant"),
    "gap_without_the_objective": (" & (duals.objective > 0)", ""),
    "exact_though_loose": ("noise) & primal.is_tight", "noise)"),
    "contradiction_with_the_objective": (" & (duals.objective == 0)", ""),
    "contradiction_by_rounding": ("CONTRADICTION_MARGIN * bound.rounding + ", ""),
}


def failures(source, monkeypatch):
    names = dict(vars(certificate))
    exec(source, names)
    monkeypatch.setattr(certificate, "certify", names["certify"])
    for name, test in vars(test_certify).items():
        try:
            if name.startswith("test_"):
                test()
        except AssertionError:
            yield name


def test_the_source_as_it_stands_passes(monkeypatch):
    assert not list(failures(inspect.getsource(certificate), monkeypatch))


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_broken_certificate_fails_a_test(name, monkeypatch):
    source, (right, wrong) = inspect.getsource(certificate), MUTATIONS[name]
    assert source.count(right) == 1
    assert any(failures(source.replace(right, wrong), monkeypatch))
