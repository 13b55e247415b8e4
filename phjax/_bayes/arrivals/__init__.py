"""The posterior of a modulated Poisson process: its prior, its sweep, its driver and its result."""

from .driver import gibbs_arrivals
from .posterior import ArrivalPosterior
from .prior import ArrivalPrior

__all__ = ["ArrivalPosterior", "ArrivalPrior", "gibbs_arrivals"]
