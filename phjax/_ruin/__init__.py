"""Risk models: an insurer's reserve, and the probability that it falls below zero."""

from .cramer_lundberg import CramerLundberg
from .markov_modulated import MarkovModulated
from .reserve_dependent import ReserveDependent
from .sparre_andersen import SparreAndersen

__all__ = ["CramerLundberg", "MarkovModulated", "ReserveDependent", "SparreAndersen"]
