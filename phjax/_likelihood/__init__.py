"""What is estimated (a chain, a clock, coefficients), and its one pure log-likelihood."""

from .api import em_step, expected_statistics, log_likelihood
from .likelihood import EMTerms, RowTerms, em_terms, row_log_likelihoods, row_terms, weighted
from .model import Coefficients, Family, Model, require_law
from .time_change import in_chain_time

__all__ = [
    "Coefficients",
    "EMTerms",
    "Family",
    "Model",
    "RowTerms",
    "em_step",
    "em_terms",
    "expected_statistics",
    "in_chain_time",
    "log_likelihood",
    "require_law",
    "row_log_likelihoods",
    "row_terms",
    "weighted",
]
