"""Phase-type distributions, their families and their closure."""

from .closure import convolve, maximum, minimum, mixture, random_sum
from .discrete import DiscretePhaseType
from .discrete_multivariate import DiscreteMultivariatePhaseType
from .families import (
    coxian,
    erlang,
    exponential,
    geometric,
    hyperexponential,
    hypoexponential,
    negative_binomial,
)
from .inhomogeneous import InhomogeneousPhaseType
from .multivariate import MultivariatePhaseType
from .phase_type import PhaseType

__all__ = [
    "DiscreteMultivariatePhaseType",
    "DiscretePhaseType",
    "InhomogeneousPhaseType",
    "MultivariatePhaseType",
    "PhaseType",
    "convolve",
    "coxian",
    "erlang",
    "exponential",
    "geometric",
    "hyperexponential",
    "hypoexponential",
    "maximum",
    "minimum",
    "mixture",
    "negative_binomial",
    "random_sum",
]
