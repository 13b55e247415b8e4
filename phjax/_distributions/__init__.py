"""Losses and other phase-type distributions, their named families, and their closure."""

from .closure import convolve, maximum, minimum, mixture, random_sum
from .derived import from_survival
from .discrete import DiscretePhaseType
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
from .layer import Layer
from .loss import Loss
from .multivariate.continuous import MultivariatePhaseType
from .multivariate.discrete import DiscreteMultivariatePhaseType
from .phase_type import PhaseType

__all__ = [
    "DiscreteMultivariatePhaseType",
    "DiscretePhaseType",
    "InhomogeneousPhaseType",
    "Layer",
    "Loss",
    "MultivariatePhaseType",
    "PhaseType",
    "convolve",
    "coxian",
    "erlang",
    "exponential",
    "from_survival",
    "geometric",
    "hyperexponential",
    "hypoexponential",
    "maximum",
    "minimum",
    "mixture",
    "negative_binomial",
    "random_sum",
]
