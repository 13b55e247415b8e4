"""Fitting an arrival process.

| File | Gives |
| --- | --- |
| `records.py` | The data in a unit of their own, and cheaper summaries of them |
| `objective.py` | Their likelihood and its gradient, as the solvers want them |
| `starts.py`, `search.py` | The best of many local maxima that is no spike |
| `fit.py`, `result.py` | `fit_arrivals`, and what it returns |
"""

from .fit import fit_arrivals
from .result import ArrivalFit

__all__ = ["ArrivalFit", "fit_arrivals"]
