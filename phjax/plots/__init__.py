"""Plots of fits, posterior draws, arrivals and ruin curves. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. A batch of models, such as
posterior draws, appears as its mean with a pointwise credible band of probability `level`. Data may
be censored and truncated. Truncated data shows only the law within its window, so the model is then
drawn conditional on that window too.
"""

from ._arrivals import autocorrelation, regimes
from ._checks import residuals, trace
from ._laws import density, mean_excess, qq, survival
from ._ruin import ruin

__all__ = [
    "autocorrelation",
    "density",
    "mean_excess",
    "qq",
    "regimes",
    "residuals",
    "ruin",
    "survival",
    "trace",
]
