"""Posterior summaries, with Monte Carlo errors and convergence diagnostics."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Numbers, as_float, is_traced, require_concrete, require_probability
from .diagnostics import Diagnostics, Moments, diagnostics, moments, quantiles_with_errors

# Each half of a split chain needs two draws to have a variance.
FEWEST_DRAWS = 4
# The quantities in a printed table, which then fills about a page.
_MOST_PRINTED = 30

_SCALAR_FIELDS = Moments._fields + Diagnostics._fields
_LEVEL_FIELDS = ("quantiles", "quantile_errors")


class Summary(eqx.Module):
    """What `summarize` returns. It prints as a table with a row for each quantity.

    Attributes:
        mean: The posterior mean.
        sd: The posterior standard deviation.
        quantiles: The posterior quantiles, with `levels` along the first axis.
        mean_error: The Monte Carlo standard error of `mean`.
        quantile_errors: The Monte Carlo standard errors of `quantiles`.
        ess: The effective number of draws, computed from their ranks.
        rhat: The rank-normalised split R-hat. Above 1.05, the chains disagree.
        levels: The levels of the quantiles.
        tail_ess: The lesser effective number of draws for the 5% and the 95% quantile.
    """

    mean: Float[Array, "*shape"]
    sd: Float[Array, "*shape"]
    quantiles: Float[Array, "levels *shape"]
    mean_error: Float[Array, "*shape"]
    quantile_errors: Float[Array, "levels *shape"]
    ess: Float[Array, "*shape"]
    rhat: Float[Array, "*shape"]
    levels: tuple[float, ...] = eqx.field(static=True)
    tail_ess: Float[Array, "*shape"] | None = None

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        return table(self, [str(list(index) or "") for index in np.ndindex(self.mean.shape)])


def table(summary: Summary, labels: list[str]) -> str:
    """The summary as text, with a label for each quantity. Under an estimate stands its error."""
    count = len(labels)
    summary = jax.tree.map(lambda field: np.asarray(field).ravel(), summary)
    quantiles = summary.quantiles.reshape(len(summary.levels), count)
    quantile_errors = summary.quantile_errors.reshape(len(summary.levels), count)
    percentages = [f"{100 * level:g}%" for level in summary.levels]
    cells = [["", "mean", "sd", *percentages, "ess", "rhat"]]
    for i, label in enumerate(labels[:_MOST_PRINTED]):
        estimates = (summary.mean[i], summary.sd[i], *quantiles[:, i])
        ess = f"{summary.ess[i]:.0f}"
        rhat = f"{summary.rhat[i]:.3f}"
        cells.append([label, *(f"{value:.4g}" for value in estimates), ess, rhat])
        errors = [f"{error:.2g}" for error in quantile_errors[:, i]]
        cells.append(["+/-", f"{summary.mean_error[i]:.2g}", "", *errors, "", ""])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, line, widths)).rstrip() for line in cells]
    if count > _MOST_PRINTED:
        largest = summary.rhat.max()
        lines.append(f"... and {count - _MOST_PRINTED} more. Largest rhat of all: {largest:.3f}")
    return "\n".join(lines)


def summarize(values: Numbers, levels: Numbers = (0.025, 0.25, 0.5, 0.75, 0.975)) -> Summary:
    """Summarise draws of one or more quantities, allowing for autocorrelation.

    The variance of an average comes from Geyer's initial monotone sequence. The error of a quantile
    is that of the share of draws below it, divided by the density there. R-hat and the effective
    numbers of draws are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).

    A constant has no error and an R-hat of 1. Infinite draws make the mean infinite, and leave the
    quantiles below them and the diagnostics intact. A NaN makes all results for its quantity NaN.

    Args:
        values: Concrete values of shape (chains, draws, ...), with at least 4 draws a chain.
        levels: The levels of the quantiles.

    Returns:
        A `Summary`, whose fields have the shape of one draw.

    Example:
        >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
        >>> summary = ph.summarize(draws)
        >>> print(f"{summary.mean_error:.2f} {summary.rhat:.2f}")
        0.02 1.00
    """
    require_concrete(values=values, levels=levels)
    values = as_float(values, "values")
    require_probability(as_float(levels, "levels"), "levels")
    levels = tuple(np.ravel(levels).astype(float).tolist())
    if values.ndim < 2 or values.shape[0] < 1 or values.shape[1] < FEWEST_DRAWS:
        raise ValueError(
            f"`values` has shape {values.shape}, but it must have shape (chains, draws, ...) with "
            f"at least {FEWEST_DRAWS} draws. For a single chain, pass values[None]."
        )
    chains, draws, *shape = values.shape
    quantities = np.asarray(values, np.float64).reshape(chains, draws, math.prod(shape))
    fields = {name: np.full(math.prod(shape), np.nan) for name in _SCALAR_FIELDS}
    fields |= {name: np.full((len(levels), math.prod(shape)), np.nan) for name in _LEVEL_FIELDS}
    for i, x in enumerate(np.moveaxis(quantities, -1, 0)):
        if np.isnan(x).any():
            continue
        results = (*moments(x), *diagnostics(x), *quantiles_with_errors(x, levels))
        for field, result in zip(fields.values(), results, strict=True):
            field[..., i] = result
    arrays = {
        name: field.reshape((*field.shape[:-1], *shape)).astype(values.dtype)
        for name, field in fields.items()
    }
    return Summary(levels=levels, **jax.device_put(arrays))
