"""Whether a Pareto law of one phase fits better than a plain phase-type law did.

That law, Lomax's, has sf(x) = (1 + x / unit)^-index. It is fitted here in closed form and in NumPy,
so that printing a report compiles nothing.
"""

import numpy as np

from ..._data import Rows
from ..._data.merging import binned

# Two parameters are well found on so many bins, with so many evaluations.
_BINS = 512
_MAX_EVALUATIONS = 200
# It stands for an impossible point, since Nelder and Mead's method subtracts its values.
_HUGE_LOSS = 1e300


def pareto_note(bic: float, rows: Rows) -> str:
    """A pointer to `tail=` if a Pareto law has a lower BIC than `bic`, or else an empty string."""
    if rows.is_zero.all() or rows.size <= 2:
        return ""
    parameters = 3 if rows.zeros > 0 else 2
    rival_bic = parameters * np.log(rows.size) - 2 * _max_log_likelihood(rows)
    if not rival_bic < bic:
        return ""
    return (
        f"A Pareto law of one phase has the better BIC, {rival_bic:.2f}. The tail may be heavier "
        'than plain phases can follow beyond the data: try `tail="auto"`.'
    )


@np.errstate(all="ignore")
def _max_log_likelihood(rows: Rows) -> float:
    """The log-likelihood of the best Pareto law, with an atom for the zeros."""
    from scipy.optimize import minimize

    size = rows.size
    atom = float(rows.zeros) / size
    median = np.float64(np.median(rows.largest_bound[rows.largest_bound > 0]))
    rows = rows.with_bounds([np.where(bound > 0, bound / median, bound) for bound in rows.bounds])

    def mean_loss(logs: np.ndarray, rows: Rows) -> float:
        total = _log_likelihood(logs, atom, rows)
        return -total / size if np.isfinite(total) else _HUGE_LOSS

    summary = binned(rows, _BINS, discrete=False)
    options = {"initial_simplex": [[0, 0], [1, 0], [0, -0.5]], "maxfev": _MAX_EVALUATIONS}
    best = minimize(mean_loss, [0, 0], (summary,), "Nelder-Mead", options=options).x
    densities = rows.weights @ (rows.lower == rows.upper)
    return -size * mean_loss(best, rows) - densities * np.log(median)


def _log_likelihood(logs: np.ndarray, atom: float, rows: Rows) -> float:
    """The log-likelihood at the logs of the unit and of -log sf(1), which hardly correlate."""
    unit = np.exp(logs[0])
    index = np.exp(logs[1]) / np.log1p(1 / unit)

    def log_sf(x: np.ndarray) -> np.ndarray:
        return np.where(x < 0, 0, np.log1p(-atom) - index * np.log1p(x / unit))

    def log_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return log_sf(low) + np.log(-np.expm1(log_sf(high) - log_sf(low)))

    log_densities = log_sf(rows.lower) + np.log(index / (unit + rows.lower))
    events = np.where(rows.lower == rows.upper, log_densities, log_between(rows.lower, rows.upper))
    return rows.weights @ (events - log_between(rows.left, rows.right))
