"""From data to a distribution.

The modules at the top are the entry points, and the list of structures. Each folder imports only
from those before it:

- `parameters/`: the forms that a model takes while it is being fitted.
- `diagnostics/`: whether a maximum exists, and what it can be trusted to say.
- `optimize/`: the problem in standard units, its objective, and the local solvers.
- `search/`: the best of many local maxima.
- `refitting/`: a fit as a pure function of its data, and the bootstrap and tests on that.
- `results/`: the classes that users get, with their reports and standard errors.
- `arrivals/`: the same solvers, search and errors, for an arrival process.
"""

from .arrivals import ArrivalFit, fit_arrivals
from .from_data import fit, fit_bivariate, fit_discrete
from .from_density import fit_density
from .from_moments import match_moments
from .from_start import fit_em, fit_mle
from .inside_jax import refit
from .parameters.unconstrained import unconstrain
from .regression import fit_regression
from .results.fit import Fit
from .results.regression_fit import RegressionFit

__all__ = [
    "ArrivalFit",
    "Fit",
    "RegressionFit",
    "fit",
    "fit_arrivals",
    "fit_bivariate",
    "fit_density",
    "fit_discrete",
    "fit_em",
    "fit_mle",
    "fit_regression",
    "match_moments",
    "refit",
    "unconstrain",
]
