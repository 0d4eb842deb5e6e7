# %% [markdown]
# # A batch of controllers
#
# A cart has to come to rest at the origin, with limits on its thrust and its speed. Model predictive control plans the
# next steps by a quadratic program, whose data depends on the cart's state. Here one call plans from thousands of
# states, and a gradient through that call tunes the controller.

# %%
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import qpax

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)
counts = [16, 256] if os.environ.get("SMALL") else [16, 128, 1024, 8192]
HORIZON, STEP, TOP_SPEED = 12, 0.25, 1.5

# %% [markdown]
# The speeds and positions are linear in the thrusts, so the cost is written as it reads. The limit on speed is the
# same matrix for every state, and the batch shares it.

# %%
summing = STEP * np.tri(HORIZON)


def course(thrusts, state):
    speeds = state[1] + summing @ thrusts
    return state[0] + summing @ speeds, speeds


def cost(thrusts, state, effort):
    positions, speeds = course(thrusts, state)
    return jnp.sum(positions**2) + 0.1 * jnp.sum(speeds**2) + effort * jnp.sum(thrusts**2)


def plan(state, effort=0.1):
    speed = msj.LinearConstraint(summing, -TOP_SPEED - state[1], TOP_SPEED - state[1])
    return msj.minimize(cost, np.zeros(HORIZON), (state, effort), bounds=(-1, 1), constraints=[speed])


states = np.random.default_rng(0).uniform([-4, -2], [4, 2], (counts[-1], 2))
plans = jax.jit(jax.vmap(plan))(states)
print(plans)

# %% [markdown]
# Every member has its own status. A cart that is too fast to slow to the limit in one step is proven infeasible, and
# the others are not disturbed by it.

# %%
too_fast = abs(states[:, 1]) > TOP_SPEED + STEP
assert np.array_equal(plans.status, np.where(too_fast, msj.Status.INFEASIBLE, msj.Status.SUCCESS))
feasible = states[~too_fast]

# %% [markdown]
# ## Differentiating through the batch
#
# A driver's first thrusts were recorded. Which price on effort explains them? Gauss–Newton steps on its logarithm need
# the derivative of every plan.

# %%
first_thrusts = lambda log_effort: jax.vmap(lambda state: plan(state, jnp.exp(log_effort)).x[0])(feasible[:200])
with_slopes = jax.jit(lambda log_effort: jax.jvp(first_thrusts, (log_effort,), (1.0,)))
recorded, log_effort = with_slopes(np.log(2.0))[0], np.log(0.5)
for _ in range(6):
    thrusts, slopes = with_slopes(log_effort)
    log_effort -= float(slopes @ (thrusts - recorded) / (slopes @ slopes))
print(f"effort = {np.exp(log_effort):.6f}")
assert abs(np.exp(log_effort) - 2) < 1e-4

# %% [markdown]
# ## Time against the size of the batch
#
# qpax takes the same program as matrices. Both get feasible states alone, and neither's first call is counted.


# %%
def by_qpax(state):
    origin, rows = jnp.zeros(HORIZON), np.vstack([summing, -summing, np.eye(HORIZON), -np.eye(HORIZON)])
    limits = jnp.repeat(jnp.array([TOP_SPEED - state[1], TOP_SPEED + state[1], 1, 1]), HORIZON)
    quadratic = jax.hessian(cost)(origin, state, 0.1), jax.grad(cost)(origin, state, 0.1)
    return qpax.solve_qp(*quadratic, rows[:0], limits[:0], rows, limits, solver_tol=1e-7)[0]


def seconds(solve, batch):
    answers, began = solve(batch).block_until_ready(), time.perf_counter()
    solve(batch).block_until_ready()
    return time.perf_counter() - began, answers


solvers = {"multiscale_jax": jax.jit(jax.vmap(lambda state: plan(state).x)), "qpax": jax.jit(jax.vmap(by_qpax))}
timings = []
for count in counts:
    (ours, x), (theirs, found) = (seconds(solve, np.resize(feasible, (count, 2))) for solve in solvers.values())
    timings.append((ours, theirs))
    print(f"{count:>5,} states: {ours:.4f} s, qpax {theirs:.4f} s; they differ by {np.nanmax(abs(x - found)):.0e}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
dots = left.scatter(*states[~too_fast].T, c=np.asarray(plans.x)[~too_fast, 0], s=8, cmap="coolwarm")
left.scatter(*states[too_fast].T, c="0.6", s=8, marker="x")
left.set(xlabel="position", ylabel="speed", title="The first thrust; grey is infeasible")
figure.colorbar(dots)
right.loglog(counts, timings, "o-", label=list(solvers))
right.set(xlabel="states in the batch", ylabel="seconds")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/batches.png")
