"""Plots of fits, posterior draws and ruin curves. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. A batch of models, such as
posterior draws, appears as its mean with a pointwise credible band of probability `level`. Data may
be censored and truncated. Truncated data shows only the law within its window, so the model is then
drawn conditional on that window too.
"""

from ._checks import residuals, trace
from ._laws import density, mean_excess, qq, survival
from ._ruin import ruin

__all__ = ["density", "mean_excess", "qq", "residuals", "ruin", "survival", "trace"]
