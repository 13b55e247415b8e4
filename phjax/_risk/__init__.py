"""From distributions to ruin, renewal and waiting."""

from .aggregate import AggregateLoss
from .cramer_lundberg import CramerLundberg
from .layer import Layer
from .markov_modulated import MarkovModulated
from .queues import waiting_time, workload
from .renewal import RenewalProcess
from .reserve_dependent import ReserveDependent
from .sparre_andersen import SparreAndersen

__all__ = [
    "AggregateLoss",
    "CramerLundberg",
    "Layer",
    "MarkovModulated",
    "RenewalProcess",
    "ReserveDependent",
    "SparreAndersen",
    "waiting_time",
    "workload",
]
