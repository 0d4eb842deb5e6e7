"""The problems that the three papers were written for, against what a practitioner would write.

    python -m bench.regimes [classifiers ball dual widths penalty]

Seconds are those of a first call, compiling included. The peers prove nothing, and are told when they have arrived.
A line that starts with "target" says whether one of ours is met.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn.datasets import load_digits

import multiscale_jax as msj
from bench import peers, tables
from bench.problems import allocation, allocation_cost, cover_dual, set_cover, softmax_loss
from bench.timing import once, warm

PENALTY = 1e-3


def cold(run):
    jax.clear_caches()
    return once(run)


def target(text, is_met):
    return f"target, {text}: {'met' if is_met else 'MISSED'}"


def digits():
    pixels, labels = load_digits(return_X_y=True)
    return np.zeros((64, 10)), (pixels / 16, labels)


def classifiers():
    start, data = digits()
    each = lambda x: jax.vmap(softmax_loss, (None, 0, None))(x.reshape(start.shape), data, PENALTY)
    shares = np.eye(10)[data[1]] / np.bincount(data[1])
    contests = {
        "the worst example": (functools.partial(msj.minimize_max, softmax_loss, start, data), each),
        "the worst class": (
            functools.partial(msj.worst_group_fit, softmax_loss, start, data, data[1]),
            lambda x: each(x) @ shares,
        ),
    }
    tables.header("digits, to 1e-3", "passes", "seconds", "the peer's passes", "its seconds")
    verdicts = []
    for name, (solve, losses) in contests.items():
        found, ours = cold(functools.partial(solve, args=(PENALTY,), rtol=1e-3))
        enough = float(solve(args=(PENALTY,), rtol=1e-5).value) * (1 + 1e-3)
        passes, theirs = cold(functools.partial(peers.cooled_lbfgs, losses, start.ravel(), enough))
        assert found.success and found.value <= enough
        tables.row(name, [int(found.rounds)], f"{ours:.1f}", f"{passes:,}", f"{theirs:.1f}")
        verdicts.append(target(f"{name} no slower than the peer", ours <= theirs))
    print("", *verdicts, sep="\n")


def ball():
    start, data = digits()
    tables.header("the worst example, to 1e-2", "passes", "rounds", "seconds")
    methods = {"the default": None, "`BallAcceleration`": msj.BallAcceleration(), "`SoftmaxAGD`": msj.SoftmaxAGD()}
    for name, method in methods.items():
        solve = functools.partial(msj.minimize_max, softmax_loss, start, data, args=(PENALTY,))
        found, seconds = cold(functools.partial(solve, method=method, rtol=1e-2))
        assert found.success
        tables.row(name, [int(found.queries) / len(data[1]), int(found.rounds)], f"{seconds:.1f}")


def cover():
    """The oracle, the solve, and the minimum by HiGHS."""
    costs, holds = set_cover(200, 1000)
    oracle = functools.partial(cover_dual, costs=costs, holds=holds)
    solve = functools.partial(msj.minimize_nonsmooth, msj.BatchedOracle(oracle), np.zeros(200), bounds=(0, None))
    return oracle, solve, -scipy.optimize.linprog(costs, -holds, -np.ones(200), bounds=(0, 1)).fun


def dual():
    oracle, solve, minimum = cover()
    enough = minimum + 1e-6 * abs(minimum)
    (found, ours), (queries, theirs) = cold(solve), once(lambda: peers.r_algorithm(oracle, 200, enough))
    assert found.success and found.value - found.gap <= minimum + 1e-9 and found.value <= enough
    tables.header("set cover's dual, to 1e-6", "rounds", "queries", "seconds")
    tables.row("the default", [int(found.rounds), int(found.queries)], f"{ours:.1f}")
    tables.row("Shor's r-algorithm", [queries, queries], f"{theirs:.1f}")
    print("\n" + target("150 rounds and twenty times the peer's seconds", found.rounds <= 150 and ours <= 20 * theirs))


def widths():
    (_, solve, minimum), sizes = cover(), (4, 16, 64, 256, 1024)
    modest = {"rtol": 1e-2, "max_rounds": 3000}
    rows = {
        "`ParallelBundle`, to 1e-6": (msj.ParallelBundle, {}),
        "`ParallelBundle`": (msj.ParallelBundle, modest),
        "`HighlyParallel`": (msj.HighlyParallel, modest),
        "`RandomizedSmoothing`, tuned": (functools.partial(msj.RandomizedSmoothing, constants="tuned"), modest),
        "`RandomizedSmoothing`": (msj.RandomizedSmoothing, modest),
    }
    tables.header("rounds to 1e-2, by `batch_size`", *(f"{size:,}" for size in sizes), "slope")
    for name, (method, options) in rows.items():
        found = [solve(method=method(batch_size=size), radius=100.0 if options else None, **options) for size in sizes]
        assert all(one.value - one.gap <= minimum + 1e-9 for one in found)
        counts = [int(one.rounds) if one.success else None for one in found]
        tables.row(name, counts, tables.slope(sizes, counts))


def penalty():
    args, bands = allocation(10_000)
    methods = {
        "`AcBSLS`, given the bands": msj.AcBSLS(bands),
        "`AcBSLS`": msj.AcBSLS(),
        "the default": None,
        "`Optax(optax.lbfgs())`": msj.Optax(optax.lbfgs()),
    }
    tables.header("a penalty problem, d = 100,000", "queries", "first call, s", "second call, s")
    for name, method in methods.items():
        jax.clear_caches()
        solve = functools.partial(msj.minimize, allocation_cost, jnp.zeros_like(args[0]), args, method=method)
        found, seconds, first = warm(solve, 1)
        assert found.success
        tables.row(name, [int(found.queries)], f"{first:.1f}", f"{seconds:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (classifiers, ball, dual, widths, penalty):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
