"""Example 1 of Eisele's "EM algorithm for bivariate phase distributions", and an EM fit."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import phjax as ph

jax.config.update("jax_enable_x64", True)

# (Z1, max(Z1, Z2)) for two unit exponentials. The phases are: both running, Z1 only, Z2 only.
sets = [[1, 1, 0], [1, 1, 1]]
truth = ph.MultivariatePhaseType([1, 0, 0], [[-2, 1, 1], [0, -1, 0], [0, 0, -1]], sets)
u, v = np.meshgrid(np.linspace(0, 1, 51), np.linspace(0, 1, 51))
copula = truth.copula(np.stack([u, v], axis=-1))
print(
    f"Copula against min(u sqrt(v), v): {np.abs(copula - np.minimum(u * np.sqrt(v), v)).max():.1e}"
)

pairs = truth.sample(jax.random.key(0), 2000)
start = ph.MultivariatePhaseType([0.8, 0.1, 0.1], [[-5, 1, 3], [0, -4, 2], [0, 0, -0.3]], sets)
fit = ph.fit_em(pairs, start, tolerance=1e-7)
grid = np.stack(np.meshgrid(np.linspace(0, 4, 21), np.linspace(0, 4, 21)), axis=-1)
print(fit)
print(f"Log-likelihood of the true model {ph.log_likelihood(truth, pairs):.3f}")
print(f"Ties: {fit.distribution.tie_probability():.3f}, true {truth.tie_probability():.3f}")
error = np.abs(fit.distribution.sf(grid) - truth.sf(grid)).max()
print(f"Largest error of the joint survival function {error:.4f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
left.clabel(left.contour(u, v, copula, levels=np.arange(1, 10) / 10))
left.set(title="The copula", xlabel="u", ylabel="v")
middle.plot(*pairs.T, ".", markersize=2, color="0.6")
for law, style in ((truth, "dashed"), (fit.distribution, "solid")):
    lines = middle.contour(
        *grid.T, law.sf(grid).T, levels=[0.05, 0.2, 0.5], linestyles=style, zorder=3
    )
middle.clabel(lines)
middle.set(title="Joint survival: EM (solid), truth (dashed)", xlabel="first", ylabel="second")
middle.set(xlim=(0, 4), ylim=(0, 4))
ph.plots.survival(fit.distribution.total(), pairs.sum(-1), ax=right).set_title("The total")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/eisele.png", dpi=90)
