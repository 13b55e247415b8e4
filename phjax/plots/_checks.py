"""Plots that check a result: the residuals of a fit, and the chains of a sampler."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from .._bayes import Posterior
from .._core.inputs import Numbers, as_float
from .._fitting import Fit, RegressionFit
from ._drawing import axes_of, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residuals(
    fit: Fit | RegressionFit,
    key: PRNGKeyArray | None = None,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The `residuals` of a fit against the quantiles of the normal law. Rows count by weight."""
    from scipy.special import ndtri

    if not isinstance(fit, Fit | RegressionFit):
        raise ValueError(
            f"`fit` is a {type(fit).__name__}, but it must be a `Fit` or a `RegressionFit`. For a "
            "law and data, use `plots.qq`."
        )
    values = np.asarray(fit.residuals(key))
    assert fit._given_rows is not None
    weights = np.asarray(fit._given_rows.weights, float)
    order = np.argsort(values)
    order = order[weights[order] > 0]
    x = ndtri((weights[order].cumsum() - weights[order] / 2) / weights.sum())
    ax = axes_of(ax)
    ax.plot(x, x, color="0.2", linewidth=1, label="perfect fit")
    ax.plot(x, values[order], marker=".", linestyle="", label=label or "residuals")
    return labelled(ax, "quantile of the normal law", "residual")


def trace(
    values: Posterior | Numbers, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A line for each chain of (chains, draws) `values`. A `Posterior` shows its median."""
    if isinstance(values, Posterior):
        values = values.draws.quantile(0.5)
        label = label or "median of the distribution"
    values = np.atleast_2d(as_float(values, "values"))
    if values.ndim != 2:
        raise ValueError(
            f"`values` has shape {values.shape}, but it must be (chains, draws). Pick one quantity."
        )
    ax = axes_of(ax)
    for chain, draws in enumerate(values):
        ax.plot(draws, linewidth=0.5, alpha=0.7, label=f"chain {chain}")
    return labelled(ax, "draw", label or "value")
