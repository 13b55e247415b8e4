"""pi exp(Tx) v and pi P^k v, right at any point. Arrays in, arrays out, one model at a time."""

from .chain import Chain
from .kernel import Arithmetic, evaluate, flow, generator, state_at
from .plain import toward_middle
from .wide import Wide

__all__ = [
    "Arithmetic",
    "Chain",
    "Wide",
    "evaluate",
    "flow",
    "generator",
    "state_at",
    "toward_middle",
]
