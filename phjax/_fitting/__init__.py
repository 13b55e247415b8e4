"""From data to a distribution."""

from .automatic import fit, fit_bivariate, fit_discrete
from .density import fit_density
from .likelihood import em_step, expected_statistics, log_likelihood
from .local import fit_em, fit_mle
from .moments import match_moments
from .observations import Observations
from .result import Fit
from .unconstrained import unconstrain

__all__ = [
    "Fit",
    "Observations",
    "em_step",
    "expected_statistics",
    "fit",
    "fit_bivariate",
    "fit_density",
    "fit_discrete",
    "fit_em",
    "fit_mle",
    "log_likelihood",
    "match_moments",
    "unconstrain",
]
