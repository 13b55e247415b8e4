"""When a run ends. The host's loop and the compiled ones go by the same numbers."""

import numpy as np

from .lbfgs import ROUNDING_UNITS

# The defaults of `fit_em` and `fit_mle`. The tolerance is in log-likelihood per observation.
MAX_STEPS = 10_000
TOLERANCE = 1e-9
# Progress is judged over so many iterations, since a single one may gain nothing on a ridge.
WINDOW = 20
# L-BFGS restarts after so many iterations, by which time the scales of its variables are stale.
RESTART_AFTER = 400
# The squared gradient is about the gain that is left, but only where the curvature is near 1. Up to
# so many tolerances, that gain counts as none.
FLATNESS = 1e3


def least_gain(tolerance: float, dtype: np.dtype) -> float:
    """The tolerance, or the rounding error of the objective if that is larger."""
    return max(tolerance, ROUNDING_UNITS * float(np.finfo(dtype).eps))
