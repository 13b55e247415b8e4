"""Dunn and Smyth (1996), "Randomized quantile residuals"."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.programs import program_with_lazy_fallback
from ..._data import Rows
from ..._likelihood import Coefficients, Model, row_log_likelihoods
from .estimate import Estimate
from .samples import padded_sample


def residuals(estimate: Estimate, rows: Rows, rng: np.random.Generator) -> Float[Array, " rows"]:
    """The normal quantile at each row's level within its window, drawn if the row is no value."""
    from scipy.special import ndtri_exp

    rows = replace(rows, weights=np.ones_like(rows.weights))
    rows = replace(rows, kinds=rows.kinds._replace(intervals=True))
    rows = jax.tree.map(lambda column: column.astype(rows.weights.dtype), rows)

    def log_probability(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        is_empty = lower >= upper  # The likelihood would take that for a density.
        bounds = np.where(is_empty, rows.left, lower), np.where(is_empty, rows.right, upper)
        events = padded_sample(rows.with_bounds([*bounds, rows.left, rows.right]))
        logs = np.asarray(_row_values(estimate, events), float)[: len(rows)]
        return np.where(is_empty, -np.inf, logs)

    share = rng.uniform(size=len(rows))
    within = log_probability(rows.lower, rows.upper)
    below = np.logaddexp(log_probability(rows.left, rows.lower), np.log(share) + within)
    above = np.logaddexp(log_probability(rows.upper, rows.right), np.log1p(-share) + within)
    # The smaller of the two has all its digits.
    quantiles = ndtri_exp(np.minimum(below, above)) * np.where(below < above, 1, -1)
    return jax.device_put(quantiles.astype(rows.weights.dtype))


@program_with_lazy_fallback
def _row_values(estimate: Estimate, rows: Rows) -> Float[Array, " rows"]:
    """The log-likelihood of each row."""
    model = Model.of(estimate.law)
    if estimate.effect is None:
        return row_log_likelihoods(model, rows)
    b = estimate.coefficients.astype(rows.weights.dtype)
    if estimate.effect == "start":
        b = jnp.vstack([jnp.log(model.chain.pi.clip(jnp.finfo(b.dtype).tiny)), b])
        rows = replace(
            rows, covariates=jnp.column_stack([jnp.ones_like(rows.weights), rows.covariates])
        )
        coefficients = Coefficients(start=b)
    else:
        b = jnp.append(b, jnp.ones(int(rows.offset is not None), b.dtype))
        coefficients = Coefficients(b, acts_on_time=estimate.effect == "time")
    return row_log_likelihoods(replace(model, coefficients=coefficients), rows)
