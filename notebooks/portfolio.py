# %% [markdown]
# # A portfolio with the least tail risk
#
# Long-only weights that sum to one, with a cap on each sector and a floor on the mean return. The risk is the mean loss
# over the worst 5% of simulated days, whose tails are heavy.

# %%
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)
days, assets = (1000, 12) if os.environ.get("SMALL") else (20_000, 40)
rng = np.random.default_rng(0)
sectors, volatility = np.eye(4)[np.arange(assets) % 4].T, np.linspace(0.5, 2, assets)
shocks = rng.standard_t(4, (days, 4)) @ sectors + rng.standard_t(4, (days, assets))
returns = volatility * (shocks - shocks.mean(axis=0) + 0.05)  # in percent
means = returns.mean(axis=0)


def least_risk(floor):
    constraints = [
        msj.LinearConstraint(np.ones(assets), 1, 1),
        msj.LinearConstraint(sectors, ub=0.3),
        msj.LinearConstraint(means, lb=floor),
    ]
    loss = lambda weights, day: -day @ weights
    return msj.minimize_max(loss, jnp.zeros(assets), returns, tail=0.05, bounds=(0, None), constraints=constraints)


# %% [markdown]
# ## The frontier
# The floor's multiplier is the frontier's slope: the risk that one more unit of return costs.

# %%
floors = np.linspace(0.03, 0.09, 7)
solutions = [least_risk(floor) for floor in floors]
assert all(solution.success for solution in solutions)
risks = np.array([solution.value for solution in solutions])
slopes = np.array([-solution.multipliers.constraints[2][0] for solution in solutions])
print(solutions[-1], f"{np.sum(solutions[-1].x == 0)} of {assets} weights are exactly zero.", sep="\n")

# %% [markdown]
# No asset returns 0.2% a day, and the solver proves that no mixture does.

# %%
print(least_risk(0.2))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(floors, risks, "o-")
reach = np.array([[-0.004], [0.004]])
left.plot(floors + reach, risks + slopes * reach, color="C1")
left.set(xlabel="least mean return, %", ylabel="mean loss on the worst days, %", title="Tangents from the multipliers")
right.stackplot(floors, np.array([solution.x for solution in solutions]).T, colors=plt.cm.viridis(volatility / 2))
right.set(xlabel="least mean return, %", ylabel="weights", title="Lighter is more volatile")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/portfolio.png")
