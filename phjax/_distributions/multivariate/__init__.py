"""Several exit times of one chain."""

from .continuous import MultivariatePhaseType
from .discrete import DiscreteMultivariatePhaseType

__all__ = ["DiscreteMultivariatePhaseType", "MultivariatePhaseType"]
