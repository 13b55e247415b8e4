"""Chains whose two slowest rates of decay tie. The tail index, the lesser, has a kink there."""

import numpy as np

from ..._likelihood.model import Distribution
from ..parameters.tables import decay_rates, table_of_law

# The relative gap below which two rates count as one. It is far below their standard errors.
TIE_TOLERANCE = 0.01

TIE_NOTE = (
    "The slowest rates of the chain tie. The tail index is the lesser of them, so it has no "
    "standard error."
)


def has_tied_decay(table: np.ndarray) -> bool:
    """Whether the two slowest rates of decay of a continuous chain tie."""
    rates = decay_rates(table)
    return len(rates) > 1 and bool(rates[1] < (1 + TIE_TOLERANCE) * rates[0])


def tie_note(law: Distribution) -> str:
    """A note if the tail index is finite and belongs to two rates, or else an empty string."""
    if not law._clock_type.has_tail_index:
        return ""
    return TIE_NOTE if has_tied_decay(table_of_law(law._base)) else ""
