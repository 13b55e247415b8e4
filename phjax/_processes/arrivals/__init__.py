"""Markovian arrival processes.

| File | Holds |
| --- | --- |
| `process.py`, `builders.py` | `ArrivalProcess`, and the usual ways to one |
| `rates.py` | Its two matrices, and what makes them valid |
| `formulas.py` | Its correlations, the variance of a count, and draws |
| `generating_function.py`, `counting.py` | The law of a count, together with the last state |
| `likelihood.py`, `products.py` | A matrix for each observation, and their product |

See Neuts (1979), "A versatile Markovian point process", and for the formulas Buchholz, Kriege and
Felko (2014), "Input Modeling with Phase-Type Distributions and Markov Models".
"""

from .builders import modulated_poisson, require_arrivals, superpose
from .process import ArrivalProcess
from .rates import ArrivalRates

__all__ = ["ArrivalProcess", "ArrivalRates", "modulated_poisson", "require_arrivals", "superpose"]
