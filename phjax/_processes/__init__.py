"""Renewal processes, and arrival processes whose gaps are correlated."""

from .arrivals import ArrivalProcess, modulated_poisson, superpose
from .renewal import RenewalProcess

__all__ = ["ArrivalProcess", "RenewalProcess", "modulated_poisson", "superpose"]
