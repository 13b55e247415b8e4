"""How a maximum becomes a `Fit`."""

import jax
import numpy as np

from ..._core.warnings import warn
from ..._data import Rows
from ..diagnostics.no_maximum import no_maximum_note
from ..optimize.driver import Status
from ..search.search import Maximum
from .fit import Fit

# A rate above this share of its upper bound is held by that bound.
_AT_BOUND = 0.999


def make_fit(maximum: Maximum, given: Rows, is_free: np.ndarray | None = None) -> Fit:
    """The `Fit` of a maximum, for data that were `given` in some order.

    `is_free` marks the entries of the table that were fitted. The default is the positive ones.
    """
    problem, run, table = maximum
    if not run.history:
        raise ValueError(
            "The likelihood of `data` is not finite at any start. Check it for values that are "
            "hundreds of powers of ten apart, and `initial`, if given, for NaN."
        )
    history = problem.total_log_likelihood(np.array(run.history))
    fitted = problem.fitted_law(table, run.point.auxiliary)
    converged = run.status is Status.CONVERGED
    if converged and problem.specification.has_free_clock:
        is_held = table[1:].sum(-1).max() > _AT_BOUND * problem.max_rate(run.point.phases)
        converged = not no_maximum_note(fitted, was_stopped=is_held)
    return Fit(
        distribution=fitted.law,
        log_likelihood=float(history[-1]),
        converged=converged,
        steps=run.iterations,
        history=jax.device_put(history.astype(problem.dtype)),
        parameters=_count_parameters(maximum, table > 0 if is_free is None else is_free),
        structure=run.structure,
        comparison=(),
        _rows=problem.data,
        _ties=tuple(run.point.ties.tolist()),
        _fits_clock=problem.specification.fits_clock,
        _given_rows=given,
    )


def warn_unless_converged(fit: Fit) -> None:
    """Warn, with the cause or a remedy, if a fit has not converged."""
    if not fit.converged:
        remedy = "Go on from its `distribution` with `fit_mle`, or use fewer phases."
        advice = fit._no_maximum_note() or remedy
        warn(f"The fit has not converged after {fit.steps} steps. {advice}")


def _count_parameters(maximum: Maximum, is_free: np.ndarray) -> int:
    """The parameters that AIC and BIC count: of the chain, atom, clock and covariates."""
    problem, run, _ = maximum
    specification = problem.specification
    phases = run.point.phases
    # `pi` has a given sum, and so has each row of a discrete chain. Each tie binds one more rate.
    constraints = 1 + (phases if problem.family.discrete else phases - len(set(run.point.ties)))
    of_chain = is_free[0, :-1].sum() + is_free[1:].sum() - constraints
    if problem.family.sets is None and specification.effect != "start":
        # The Laplace transform of one variable has only so many coefficients. A search over a
        # structure counts them all, even where some entries have run to zero.
        identifiable = 2 * phases - 1
        is_fixed_pattern = run.structure in ("given", "hyper_erlang")
        of_chain = min(of_chain, identifiable) if is_fixed_pattern else identifiable
    of_auxiliary = specification.is_free(len(run.point.auxiliary)).sum()
    if specification.effect == "start":
        # The intercepts are counted as `pi`, and the coefficients of the first phase are zero.
        of_auxiliary -= phases + len(problem.center)
    of_atom = is_free[0, -1]
    return int(max(of_chain, 0) + of_atom + of_auxiliary)
