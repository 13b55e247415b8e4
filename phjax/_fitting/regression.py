"""Fit a law that depends on covariates.

The effect "time" is the accelerated failure time model. For the other two see Albrecher, Bladt,
Bladt and Yslas (2022), "Mortality modeling and regression with matrix distributions", and Bladt and
Yslas (2023), "Phase-type mixture-of-experts regression for loss severities".
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.inputs import Numbers, require_concrete
from .._core.platform import device_for
from .._core.progress import progress_bar
from .._core.warnings import warn
from .._data import Observations, Rows, as_observations, given_rows
from .._data.alignment import indexes_of, warn_if_reordered
from .._data.collinearity import require_independent
from .._data.covariates import Column, as_offset, columns_of, encoded, names_of
from .._data.observations import indexes_of_data
from .._distributions import PhaseType
from .._likelihood import Family
from .choice import Choice
from .diagnostics.no_maximum import collapses
from .optimize.driver import Progress
from .optimize.problem import Parameters, Problem, prepare_rows, work_of
from .parameters.clock_coordinates import COORDINATES
from .parameters.point import Point
from .parameters.specification import EFFECTS, Specification
from .parameters.tables import allowed_entries, select_phases
from .results.assembly import make_fit
from .results.fit import Fit
from .results.prediction import at_offset
from .results.regression_fit import RegressionFit, reported_coefficients
from .results.standard_errors import standard_error
from .search.search import Maximum, search, univariate_starts
from .structures import STRUCTURES, require_structure


def fit_regression(
    data: Observations | Numbers,
    covariates: object,
    phases: int | Iterable[int],
    *,
    tail: str | Iterable[str | None] | None = None,
    effect: str = "time",
    offset: Numbers | None = None,
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    criterion: str = "bic",
    progress: bool = True,
) -> RegressionFit:
    """The maximum-likelihood law of each row, given its covariates w. It needs no start.

    Args:
        data: Exact values, or `Observations` of any kind.
        covariates: An array (rows, k), a mapping of columns or a data frame, with no intercept. A
            text or categorical column becomes indicators named `column[level]`, against its first
            level: in their own order for pandas categories, an ordered Arrow dictionary or a polars
            `Enum`, and otherwise sorted. Rows are paired with `data` by position.
        phases: The number of phases, or several numbers to choose from.
        tail: As for `fit`: `None`, a clock, several to choose from, or "auto".
        effect: "time" scales the variable by exp(w . b), and "intensity" every rate of the chain.
            "start" makes `pi` a multinomial logit against the first phase, with the phases in the
            rising order of their mean time to absorption.
        offset: A scalar or a column that is added to w . b, such as the log of an exposure. The
            effect "start" takes none.
        structure: As for `fit`.
        key: For other random starts than the default, which are always the same.
        criterion: "aic" or "bic": how to choose among several orders or tails.
        progress: Whether to show a bar, on a terminal or in a notebook.

    Example:
        >>> fit = ph.fit_regression([1.0, 3.0, 4.0, 8.0], {"site": ["a", "a", "b", "b"]}, 1)
        >>> print(fit.names, f"{fit.predict({'site': 'b'}).mean()[0]:.3f}")
        ('site[b]',) 6.000
    """
    require_concrete(data=data, covariates=covariates, offset=offset)
    require_structure(structure, (None, *STRUCTURES))
    choice = Choice.of(phases, tail, criterion)
    _require_effect(effect, min(choice.orders), structure, offset is not None)
    family = Family(PhaseType)
    given, columns, mean_offset = _as_rows(data, covariates, offset, family)
    rows = prepare_rows(given, family)
    require_independent(rows.covariates, rows.weights, names_of(columns))
    choice.warn_of_weights(rows)

    problems = [Problem.of(rows, family, Specification(each, effect)) for each in choice.tails]
    tried = []
    candidates = []
    with device_for(work_of(rows, max(choice.orders)), data):
        with progress_bar(None, "Fitting", progress) as bar:
            for order, problem in product(choice.orders, problems):
                maximum, fit = _fit_one(problem, order, structure, key, given, bar.update)
                tried.append((maximum, fit))
                candidates.append(fit._as_candidate(order, _collapses(maximum, fit)))
        best = choice.best(candidates, [fit.converged for _, fit in tried], rows)
        maximum, fit = tried[best]
        coefficients, errors = _coefficients_and_errors(maximum, fit, effect)

    if mean_offset is not None:
        candidates = [
            replace(each, distribution=at_offset(each.distribution, effect, -mean_offset))
            for each in candidates
        ]
    problem = maximum.problem
    result = RegressionFit(
        coefficients=jax.device_put(coefficients.astype(problem.dtype)),
        standard_errors=jax.device_put(errors),
        baseline=candidates[best].distribution,
        log_likelihood=fit.log_likelihood,
        converged=fit.converged and not _is_separated(problem, errors),
        parameters=fit.parameters,
        effect=effect,
        structure=fit.structure,
        _center=problem.center,
        _columns=columns,
        _rows=rows,
        _ties=fit._ties,
        comparison=choice.comparison(candidates),
        candidates=tuple(candidates),
        _criterion=criterion,
        _given_rows=given,
        _mean_offset=mean_offset,
    )
    if not result.converged:
        cause = result._no_maximum_note() or result._undetermined_note()
        remedy = "Its standard errors are rough. Use fewer phases or covariates."
        warn(f"The fit has not converged after {fit.steps} steps. {cause or remedy}")
    return result


def _fit_one(
    problem: Problem,
    phases: int,
    structure: str | None,
    key: PRNGKeyArray | None,
    given: Rows,
    progress: Progress,
) -> tuple[Maximum, Fit]:
    """The maximum for one order and one tail, and the `Fit` of its baseline."""
    maximum = search(problem, univariate_starts(problem, phases, key), structure, progress)
    is_free = maximum.table > 0
    if problem.specification.effect == "start":
        maximum = _sort_phases(maximum, structure or "general")
        is_free = allowed_entries(maximum.run.structure, phases)
        is_free[0, -1] = maximum.table[0, -1] > 0  # the atom
    return maximum, make_fit(maximum, given, is_free)


def _collapses(maximum: Maximum, fit: Fit) -> bool:
    problem, run, table = maximum
    return not fit.converged and collapses(problem.fitted_law(table, run.point.auxiliary))


def _require_effect(effect: object, phases: int, structure: str | None, has_offset: bool) -> None:
    """Refuse an unknown effect, and one that such a chain cannot have."""
    if not isinstance(effect, str) or effect not in EFFECTS:
        raise ValueError(f"`effect` is {effect!r}, but it must be one of {tuple(EFFECTS)}.")
    if effect == "start" and has_offset:
        raise ValueError(
            "`offset` is given, but `effect='start'` has a w . b for each phase, and none to add "
            "it to. Take 'time' or 'intensity', or make it a covariate."
        )
    if effect == "start" and phases == 1:
        raise ValueError("`effect='start'` chooses among phases, so `phases` must be 2 or more.")
    if effect == "start" and structure in ("coxian", "hyper_erlang"):
        raise ValueError(
            f"`effect='start'` needs a chain that can start in any phase, and `structure="
            f"{structure!r}` cannot. Take 'canonical', 'hyperexponential' or 'general'."
        )


def _as_rows(
    data: Observations | Numbers, covariates: object, offset: Numbers | None, family: Family
) -> tuple[Rows, tuple[Column, ...], float | None]:
    """The `given_rows` with covariates as numbers, what each covariate was, and the mean offset.

    The offsets of the rows have that mean taken off, which keeps the rates near their unit.
    """
    indexes = indexes_of_data(data)
    observations = as_observations(data)
    family.require_suited(observations, "data")
    columns = columns_of(covariates)
    numbers = encoded(covariates, columns, indexes)
    if len(numbers) != len(observations):
        raise ValueError(
            f"`covariates` has {len(numbers)} rows, but `data` has {len(observations)}. Pass one "
            "row of covariates for each observation."
        )
    rows = replace(given_rows(observations), covariates=np.asarray(numbers))
    if offset is None:
        return rows, columns, None
    warn_if_reordered(indexes_of({"offset": offset}), indexes)
    offsets = np.broadcast_to(as_offset(offset, len(rows)), len(rows))
    mean = float(np.average(offsets, weights=rows.weights))
    return replace(rows, offset=offsets - mean), columns, mean


def _sort_phases(maximum: Maximum, structure: str) -> Maximum:
    """The same model of the effect "start", in the rising order of the mean time to absorption.

    The result is labelled with `structure`, since the order may break a narrower one.
    """
    problem, run, table = maximum
    rates = table[1:].sum(-1)
    # A little less than the chances of the jumps, so that phases with no way out have a solution.
    jump_chances = table[1:, :-1] / rates[:, None] * (1 - 1e-15)
    mean_times = np.linalg.solve(np.eye(len(rates)) - jump_chances, 1 / rates)
    order = np.argsort(mean_times, kind="stable")
    table = select_phases(table, order)
    clock, coefficients = np.split(run.point.auxiliary, [COORDINATES])
    auxiliary = np.append(clock, coefficients.reshape(-1, len(order))[:, order])
    point = Point.of(table, run.point.ties, auxiliary)
    return Maximum(problem, replace(run, point=point, structure=structure), table)


def _coefficients_and_errors(
    maximum: Maximum, fit: Fit, effect: str
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients at a maximum, as they are reported, and their standard errors."""
    problem, run, table = maximum
    point = Point.of(table, run.point.ties, run.point.auxiliary)

    def functional(parameters: Parameters) -> np.ndarray:
        return reported_coefficients(parameters.coefficients, effect)

    coefficients = functional(problem.parameters(table, point.auxiliary))
    if _collapses(maximum, fit):
        return coefficients, np.full(coefficients.shape, np.inf, problem.dtype)
    return coefficients, standard_error(functional, problem, point, robust=False)


def _is_separated(problem: Problem, errors: np.ndarray) -> bool:
    """Whether a coefficient has no finite error because it can run to infinity.

    A row that is bounded on both sides and not truncated keeps its own w . b finite, unless that
    only chooses among phases. Where such rows fix every coefficient, the cause is rounding.
    """
    if np.isfinite(errors).all():
        return False
    rows = problem.rows
    is_bounded = (rows.lower > 0) & (rows.upper < np.inf)
    is_untruncated = (rows.left < 0) & (rows.right == np.inf)
    fixes_predictor = is_bounded & is_untruncated
    if problem.specification.effect == "start" or not fixes_predictor.any():
        return True
    design = np.column_stack([np.ones(len(rows)), rows.covariates])[fixes_predictor]
    return bool(np.linalg.matrix_rank(design) < design.shape[1])
