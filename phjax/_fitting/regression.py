"""Fit a law that depends on covariates."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data import Observations, as_observations
from .._data.covariates import columns_of, encoded, names_of, require_independent
from .._distributions import PhaseType
from .._inputs import Numbers, phase_count, require_concrete
from .._progress import progress_bar
from .._warnings import warn
from .clock_search import require_tail
from .driver import Run
from .family import Family, table_of
from .moves import EFFECTS, Move
from .objective import Point
from .problem import Problem, prepared
from .regression_result import RegressionFit, coefficients_of
from .result import fit_of
from .search import best_run
from .standard_errors import standard_error
from .starts import reordered, starts_for
from .structures import STRUCTURES, pattern, require_structure


def fit_regression(
    data: Observations | Numbers,
    covariates: Any,
    phases: int,
    *,
    tail: str | None = None,
    effect: str = "time",
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> RegressionFit:
    """The maximum-likelihood law of each row, given its covariates w. It needs no start.

    Args:
        data: Exact values, or `Observations` of any kind.
        covariates: An array (rows, k), a mapping of columns or a data frame, with no intercept. A
            text or categorical column becomes indicators named `column[level]`, against its first
            level: in sorted order for text, and in their own order for categories.
        phases: The number of phases.
        tail: A clock of `InhomogeneousPhaseType`, or `None` for a plain `PhaseType`.
        effect: "time" scales the variable by exp(w . b), and "intensity" every rate of the chain.
            "start" makes `pi` a multinomial logit against the first phase, with the phases in the
            rising order of their mean time to absorption.
        structure: As for `fit`.
        key: For other random starts than the default, which are always the same.
        progress: Whether to show a bar, on a terminal or in a notebook.

    Example:
        >>> fit = ph.fit_regression([1.0, 3.0, 4.0, 8.0], {"site": ["a", "a", "b", "b"]}, 1)
        >>> print(fit.names, f"{fit.predict({'site': 'b'}).mean()[0]:.3f}")
        ('site[b]',) 6.000
    """
    require_concrete(data=data, covariates=covariates)
    require_structure(structure, (None, *STRUCTURES))
    phases, family = phase_count(phases), Family(PhaseType)
    _require_effect(effect, phases, structure)
    move, data = Move(require_tail(tail), effect), as_observations(data)
    family.require_suited(data, "data")
    columns = columns_of(covariates)
    numbers = encoded(covariates, columns)
    if len(numbers) != len(data):
        raise ValueError(
            f"`covariates` has {len(numbers)} rows, but `data` has {len(data)}. Pass one row of "
            "covariates for each observation."
        )
    rows = prepared(data, family, numbers)
    require_independent(rows.covariates, rows.weights, names_of(columns))

    problem = Problem.of(rows, family, move)
    with progress_bar(None, "Fitting", progress) as bar:
        run, table, found = best_run(
            problem, starts_for(problem, phases, key), structure, bar.update
        )
    free = table > 0
    if effect == "start":
        (run, table), found = _by_mean_time(run, table), structure or "general"
        free = table_of(pattern(found, phases))
        free[0, -1] = table[0, -1] > 0
    fit = fit_of(problem, run, table, free, found)
    if not fit.converged:
        warn(f"The fit has not converged after {fit.steps} steps. Use fewer phases or covariates.")
    point = Point.of(table, run.point.ties, run.point.extras)
    errors = standard_error(lambda at: coefficients_of(at, effect), problem, point, robust=False)
    coefficients = coefficients_of(problem.parameters(table, point.extras), effect)
    return RegressionFit(
        coefficients=jax.device_put(coefficients.astype(problem.dtype)),
        standard_errors=jax.device_put(errors),
        baseline=fit.distribution,
        log_likelihood=fit.log_likelihood,
        converged=fit.converged,
        parameters=fit.parameters,
        effect=effect,
        structure=found,
        _center=problem.center,
        _columns=columns,
        _rows=rows,
        _ties=fit._ties,
    )


def _require_effect(effect: Any, phases: int, structure: str | None) -> None:
    if not isinstance(effect, str) or effect not in EFFECTS:
        raise ValueError(f"`effect` is {effect!r}, but it must be one of {EFFECTS}.")
    if effect == "start" and phases == 1:
        raise ValueError("`effect='start'` chooses among phases, so `phases` must be 2 or more.")
    if effect == "start" and structure in ("coxian", "hyper_erlang"):
        raise ValueError(
            f"`effect='start'` needs a chain that can start in any phase, and `structure="
            f"{structure!r}` cannot. Take 'canonical', 'hyperexponential' or 'general'."
        )


def _by_mean_time(run: Run, table: np.ndarray) -> tuple[Run, np.ndarray]:
    """The same model, with its phases in the rising order of their mean time to absorption."""
    rates = table[1:].sum(-1)
    staying = np.eye(len(rates)) - table[1:, :-1] / rates[:, None] * (1 - 1e-15)
    order = np.argsort(np.linalg.solve(staying, 1 / rates), kind="stable")
    table, extras = reordered(table, order), run.point.extras
    extras = np.append(extras[:2], extras[2:].reshape(-1, len(order))[:, order])
    return replace(run, point=Point.of(table, run.point.ties, extras)), table
