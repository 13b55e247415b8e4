"""Ruin and its gradients over a grid and across posterior draws, and the best retention."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import phjax as ph

jax.config.update("jax_enable_x64", True)

claims = np.random.default_rng(0).lognormal(-0.32, 0.8**0.5, 500)
draws = ph.gibbs(jax.random.key(0), claims, phases=3, draws=100, thin=5).draws
priced = claims.mean()  # the premium expects one claim of this size in each unit of time


def ruin(loading, arrival_rate, capital):
    """One value for each posterior draw."""
    return ph.CramerLundberg(draws, arrival_rate, (1 + loading) * priced).ruin_probability(capital)


loadings, rates, capitals = (
    np.linspace(0.2, 0.8, 13),
    np.array([0.9, 1.0, 1.1]),
    np.array([5.0, 20.0]),
)
grid = [axis.ravel() for axis in np.meshgrid(loadings, rates, capitals, indexing="ij")]
values = jax.vmap(ruin)(*grid).reshape(13, 3, 2, -1)
slopes = np.reshape(jax.vmap(jax.jacfwd(ruin, (0, 1, 2)))(*grid), (3, 13, 3, 2, -1))
print("At loading 0.5, arrival rate 1 and capital 5: posterior mean [95% interval]")
names = ["ruin", "d/d loading", "d/d arrival rate", "d/d capital"]
for name, over_draws in zip(names, [values[6, 1, 0], *slopes[:, 6, 1, 0]], strict=True):
    low, high = np.quantile(over_draws, [0.025, 0.975])
    print(f"  {name:<18}{over_draws.mean():8.4f} [{low:.4f}, {high:.4f}]")


def retained_ruin(share):
    """Keep a share of each claim. We earn a loading of 0.5, and the reinsurer asks for 0.7."""
    premium = priced * (1.5 - 1.7 * (1 - share))
    return ph.CramerLundberg(draws.scale(share), 1.0, premium).ruin_probability(10.0).mean()


slope = jax.jit(jax.jacfwd(lambda logit: jnp.log(retained_ruin(jax.nn.sigmoid(logit)))))
optimizer, logit = optax.sgd(0.5, momentum=0.5), jnp.array(2.0)
state = optimizer.init(logit)
for _ in range(60):
    change, state = optimizer.update(slope(logit), state)
    logit += change
best = jax.nn.sigmoid(logit)
print(f"Best retention {best:.3f} (slope {slope(logit):.0e}): ruin {retained_ruin(best):.4f}")
print(f"Without reinsurance: {retained_ruin(1.0):.4f}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for ax, name, surface in zip(axes, names, [values, slopes[0]], strict=False):
    for rate, curves in zip(rates, surface[:, :, 0].swapaxes(0, 1), strict=True):
        ax.plot(loadings, curves.mean(-1), label=f"arrival rate {rate}")
        ax.fill_between(loadings, *np.quantile(curves, [0.025, 0.975], axis=-1), alpha=0.15)
    ax.set(xlabel="loading", ylabel=f"{name}, at capital 5")
    ax.legend()
shares = np.linspace(0.33, 1, 40)
axes[2].plot(shares, jax.vmap(retained_ruin)(shares))
axes[2].plot(best, retained_ruin(best), "o", label="found by gradient")
axes[2].set(xlabel="share retained", ylabel="posterior mean of ruin, at capital 10")
axes[2].legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/sensitivity.png", dpi=90)
