"""Data as it comes, and the one prepared form in which everything else reads it."""

from .observations import Observations, as_observations
from .rows import Rows, rows_of, settled

__all__ = ["Observations", "Rows", "as_observations", "rows_of", "settled"]
