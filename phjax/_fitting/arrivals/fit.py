"""`fit_arrivals`: a search for each number of states, and the choice among them."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.inputs import Numbers, as_float, require_concrete
from ..._core.platform import device_for
from ..._core.progress import progress_bar
from ..._core.warnings import warn
from ..._data import Counts
from ..choice import Choice
from ..optimize.driver import Progress, Run, Status
from ..search.starts import random_generator
from .objective import rates_table
from .records import ArrivalData
from .result import ArrivalFit, process_of
from .search import ArrivalSearch, is_spike, poisson_run
from .starts import free_entries

_STRUCTURES = ("general", "modulated")


def fit_arrivals(
    data: Counts | Numbers,
    states: int | Iterable[int],
    *,
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
    criterion: str = "bic",
) -> ArrivalFit:
    """Fit an `ArrivalProcess` by maximum likelihood, with no starting point.

    Time and memory are linear in the length of the data. Gaps of zero count by their density, and
    the fit is then the best maximum in which no state explains those alone.

    Args:
        data: Successive gaps between arrivals, or `Counts`.
        states: The number of states, or several to choose from, such as `range(1, 5)`.
        structure: `"general"`, the default for gaps; or `"modulated"`, the default for counts, for
            Poisson arrivals whose rate follows a chain of regimes.
        key: For other random starts than the default, which are always the same.
        progress: Whether to show a progress bar on a terminal or in a notebook.
        criterion: What chooses among several `states`: `"bic"` or `"aic"`.

    Returns:
        An `ArrivalFit`, whose `process` has its states in rising order of their rates of arrivals.

    Example:
        >>> fit = ph.fit_arrivals(ph.Counts([3, 1, 2, 2]), states=1)
        >>> print(f"{fit.process.rate:.1f}")
        2.0
    """
    require_concrete(key=key)
    choice = Choice.of(states, None, criterion, "states")
    prepared = ArrivalData.of(data)
    if structure is None:
        structure = "modulated" if prepared.record.is_counts else "general"
    if structure not in _STRUCTURES:
        raise ValueError(f"`structure` is {structure!r}, but it must be 'general' or 'modulated'.")
    if not prepared.record.arrivals().any():
        raise ValueError(
            "Every count in `data` is zero, so the likelihood has no maximum: it grows as the "
            "rates fall. `gibbs_arrivals` can still bound them."
        )
    rng = random_generator(key)
    kept = data if isinstance(data, Counts) else as_float(data, "data")
    work = prepared.size * choice.orders[-1] ** 2
    fits = []
    with device_for(work, data), progress_bar(None, "Evaluations", progress) as bar:
        run = None
        for order in choice.orders:
            run = _maximum(prepared, order, structure, rng, bar.update, run)
            fits.append(_fit_of(run, prepared, kept))
    best = min(fits, key=lambda fit: getattr(fit, criterion))
    if choice.compares_orders:
        pairs = zip(choice.orders, fits, strict=True)
        rows = tuple((order, fit.log_likelihood, fit.aic, fit.bic) for order, fit in pairs)
        best = replace(best, comparison=rows)
    elif best.process.states < choice.orders[0]:
        warn(
            f"With {choice.orders[0]} states, every maximum was a spike on the gaps of zero. The "
            f"fit has {best.process.states}."
        )
    for fit in fits:
        if not fit.converged:
            warn(
                f"The fit with {fit.process.states} states has not converged, so its likelihood "
                "may be too low. Try another `key`, or fewer states."
            )
    return best


def _maximum(
    data: ArrivalData,
    states: int,
    structure: str,
    rng: np.random.Generator,
    progress: Progress,
    earlier: Run | None,
) -> Run:
    """The best run with so many states, or with fewer if that is a spike."""
    if states == 1:
        return poisson_run(data, structure)
    smaller = rates_table(earlier.point) if earlier and earlier.point.phases == states - 1 else None
    run = ArrivalSearch(data, states, structure, rng, progress).maximum(smaller)
    if not run.history:
        raise ValueError(
            "No start gave `data` a likelihood that this precision can hold. Check them for a "
            "count or a gap that is far out of line, and use float64."
        )
    if is_spike(run, data):
        return earlier or _maximum(data, states - 1, structure, rng, progress, None)
    return run


def _fit_of(run: Run, data: ArrivalData, kept: Counts | jax.Array) -> ArrivalFit:
    table = rates_table(run.point)
    states = table.shape[-1]
    dtype = data.record.values.dtype
    # A rate that underflows could cut a state off.
    table = np.maximum(table, np.finfo(dtype).tiny ** 0.4) * free_entries(states, run.structure)
    order = np.argsort(table[1].sum(-1))
    table = table[:, order][:, :, order] / data.unit
    return ArrivalFit(
        process=process_of(table, dtype),
        log_likelihood=float(data.in_own_unit(run.value * data.size)),
        converged=run.status is Status.CONVERGED,
        parameters=states**2,
        structure=run.structure,
        comparison=(),
        _data=kept,
    )
