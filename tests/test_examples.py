"""Everything that a reader may copy is run: docstrings, the README, the notebooks and the benchmark."""

import doctest
import functools
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import multiscale_jax as msj
from bench import speed
from multiscale_jax import estimators, plots

ROOT = Path(__file__).parent.parent
MODULES = msj, msj.kernels, msj.problems, plots, estimators
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
del PUBLIC["kernels"], PUBLIC["problems"]
run = functools.partial(subprocess.run, check=True, text=True, stdout=subprocess.PIPE)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"jax": jax, "jnp": jnp, "np": np, "msj": msj}, name, None, 0
    )
    with jax.enable_x64(False):
        result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def code_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_as_a_user(code):
    """Under JAX's defaults, and with no lasting change to its settings."""
    settings = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
    with settings[0], settings[1], jax.enable_x64("jax_enable_x64" in code), mock.patch("jax.config.update") as update:
        exec(code, {"__name__": "__main__"})
    assert all(call.args[0] in jax.config.values for call in update.call_args_list)


@pytest.mark.parametrize("page", sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md") if code_in(page)))
def test_each_page_of_the_manual_runs(page):
    # Its examples assert their own answers. The README's run below, from a wheel.
    run_as_a_user("\n".join(code_in(page)))


def test_no_block_of_the_manual_is_passed_over():
    fences = [re.findall(r"^ *```(.*)", page.read_text(), re.MULTILINE)[::2] for page in ROOT.glob("docs/*.md")]
    assert {language for found in fences for language in found} == {"python"}


def test_the_table_of_what_is_read_is_that_of_the_atoms():
    script = runpy.run_path(str(ROOT / "docs/atoms_table.py"))
    assert script["current_page"]() == script["PAGE"].read_text(encoding="utf-8")


SEARCH = """
from multiscale_jax.estimators import QuantileRegressor
from sklearn.model_selection import GridSearchCV
search = GridSearchCV(QuantileRegressor(), {"alpha": [0.01, 10.0]}).fit(A, b)
assert search.best_params_ == {"alpha": 0.01}
"""


def test_installed_outside_the_checkout_it_runs_the_readme_a_search_and_a_notebook(tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", [sys.executable, "-m", "pip", "--quiet"]
    shutil.copytree(ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info"))
    for command in ("init -q", "add -A", "-c user.name=test -c user.email=test@example.com commit -qm copy"):
        run(["git", *command.split()], cwd=copy)
    run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy])
    installed = []
    for target, requirement in {site: next(tmp_path.glob("*.whl")), tmp_path / "git": f"git+{copy.as_uri()}"}.items():
        run([*pip, "install", "--no-deps", "--no-compile", "--target", target, requirement])
        assert (target / "multiscale_jax/py.typed").exists() and not (target / "kernels").exists()
        assert (target / f"multiscale_jax-{msj.__version__}.dist-info").exists()
        installed.append({path.relative_to(target): path.read_bytes() for path in target.rglob("*.py")})
    assert installed[0] == installed[1]
    notebook = (ROOT / "notebooks/portfolio.py").read_text()
    script = "\n".join([*code_in("README.md"), SEARCH, notebook, "print(msj.kernels.__file__)"])
    environment = os.environ | {"SMALL": "1", "PYTHONPATH": str(site)}
    printed = run([sys.executable, "-c", script], cwd=tmp_path, env=environment).stdout
    assert printed.startswith("Solution(SUCCESS") and "INFEASIBLE" in printed and str(site) in printed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_the_notebooks_run_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMALL", "1")
    run_as_a_user(path.read_text())
    plt.close("all")
    assert list(tmp_path.glob("out/*.png"))


@pytest.mark.parametrize("part", speed.PARTS)
def test_the_benchmarks_answers_are_right(part):
    # The parts assert their own answers. The peers are not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert list(speed.PARTS[part](quick=True))


def test_the_benchmark_sets_an_accelerator_beside_the_cpu(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    with mock.patch("jax.default_backend", return_value="gpu"), jax.numpy_rank_promotion("allow"):
        speed.main(["--quick", "softmax"])
    header, _, row = (line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines()[:3])
    assert len(header) == len(row) == 10 and header[6].strip() == f"ours, {jax.devices()[0].device_kind}"
    assert row[2].endswith(" s ") and row[6].endswith(" s ")
