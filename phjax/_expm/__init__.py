"""One form of a chain, and the kernel that gives what it does at a time: pi exp(Tx) v, pi P^k v.

| File | Holds |
| --- | --- |
| `chain.py` | `Chain`: starts, jumps and exits |
| `kernel.py` | The functions that the rest of the package calls |
| `schedule.py`, `plan.py` | The loops over chains, points and methods, and their sizes |
| `formula.py`, `formulas.py`, `path_formulas.py` | What can be asked, each by several methods |
| `plain.py`, `wide.py` | The fast arithmetic, and the one that cannot underflow |
| `one_phase.py` | The closed forms that stand in for all this, for an exponential law |
| `polynomials.py`, `products.py` | Their inner loops |
"""

from .chain import Chain
from .formulas import ABSORBED, DENSITY, SURVIVAL
from .kernel import (
    expectation_at,
    log_interval_probability,
    log_jump_density,
    masked_probability,
    phase_distribution_at,
    phase_probabilities_at,
)
from .plain import uniformised

__all__ = [
    "ABSORBED",
    "DENSITY",
    "SURVIVAL",
    "Chain",
    "expectation_at",
    "log_interval_probability",
    "log_jump_density",
    "masked_probability",
    "phase_distribution_at",
    "phase_probabilities_at",
    "uniformised",
]
