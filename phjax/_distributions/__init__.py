"""Phase-type distributions, their families and their closure."""

from .families import coxian, erlang, exponential, hyperexponential, hypoexponential
from .phase_type import PhaseType

__all__ = [
    "PhaseType",
    "coxian",
    "erlang",
    "exponential",
    "hyperexponential",
    "hypoexponential",
]
