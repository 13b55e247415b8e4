"""From data to a distribution."""

from .from_data import fit, fit_bivariate, fit_discrete
from .from_density import fit_density
from .from_moments import match_moments
from .from_start import fit_em, fit_mle
from .likelihood import em_step, expected_statistics, log_likelihood
from .regression import fit_regression
from .regression_result import RegressionFit
from .result import Fit
from .unconstrained import unconstrain

__all__ = [
    "Fit",
    "RegressionFit",
    "em_step",
    "expected_statistics",
    "fit",
    "fit_bivariate",
    "fit_density",
    "fit_discrete",
    "fit_em",
    "fit_mle",
    "fit_regression",
    "log_likelihood",
    "match_moments",
    "unconstrain",
]
