"""From distributions to ruin, renewal and waiting."""

from .cramer_lundberg import CramerLundberg
from .markov_modulated import MarkovModulated
from .queues import waiting_time, workload
from .renewal import RenewalProcess
from .reserve_dependent import ReserveDependent
from .sparre_andersen import SparreAndersen

__all__ = [
    "CramerLundberg",
    "MarkovModulated",
    "RenewalProcess",
    "ReserveDependent",
    "SparreAndersen",
    "waiting_time",
    "workload",
]
