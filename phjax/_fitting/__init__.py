"""From data to a distribution."""

from .likelihood import em_step, expected_statistics, log_likelihood
from .observations import Observations
from .unconstrained import unconstrain

__all__ = ["Observations", "em_step", "expected_statistics", "log_likelihood", "unconstrain"]
