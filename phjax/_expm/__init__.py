"""One form of a chain, and what it gives at a time: pi exp(Tx) v and pi P^k v."""

from .chain import Chain
from .formulas import ABSORBED, DENSITY, SURVIVAL
from .kernel import flow, interval, jumping, passing, state_at
from .plain import uniformised

__all__ = [
    "ABSORBED",
    "DENSITY",
    "SURVIVAL",
    "Chain",
    "flow",
    "interval",
    "jumping",
    "passing",
    "state_at",
    "uniformised",
]
