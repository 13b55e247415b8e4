"""Data as users give it, and the one prepared form in which everything else reads it.

`Observations` holds checked columns, with the options that say how each value was recorded. `Rows`
says the same as events (lower, upper], each within a window (left, right]. The likelihood, the
fitters, the sampler and the plots read only `Rows`.

A new kind of censoring is an option of `Observations`, with its checks in `columns.py`, and in
`rows_of` the event and the window that it means.

Arrivals have an order, so `counts.py` has forms of its own for them.
"""

from .counts import Counts
from .observations import Observations, as_observations
from .rows import Rows, concrete_rows, given_rows, rows_of

__all__ = [
    "Counts",
    "Observations",
    "Rows",
    "as_observations",
    "concrete_rows",
    "given_rows",
    "rows_of",
]
