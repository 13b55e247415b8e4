"""What a value must satisfy to be saved or loaded. A checksum says only that the bytes arrived."""

import jax
import numpy as np
from jaxtyping import Array

from .._aggregate import AggregateLoss, Portfolio, Treaty
from .._aggregate.portfolio import PredictivePortfolio
from .._bayes import ArrivalPosterior, ArrivalPrior
from .._data import Counts, Observations, Rows
from .._data.counts import Record
from .._data.covariates import names_of
from .._distributions import Layer, Loss, PhaseType, mixture
from .._distributions.chains.chain_law import ChainLaw
from .._distributions.chains.validation import checked_parameters
from .._distributions.clocks.clock_types import clock_named
from .._distributions.derived import Mixture, Predictive, Retained, Truncated
from .._distributions.multivariate.joint import MultivariateLaw, checked_sets
from .._distributions.on_clock import LawOnClock
from .._fitting import ArrivalFit, Fit, RegressionFit
from .._fitting.results.prediction import RegressionBootstrap
from .._processes import ArrivalProcess


def invalid_members(pi: Array) -> int:
    """How many members of a batch are marked as invalid, by NaN throughout their `pi`."""
    return int(np.isnan(pi).all(-1).sum())


def law(value: ChainLaw) -> None:
    """Every member is valid, or is marked as invalid."""
    host = jax.tree.map(np.asarray, value._broadcasted())
    if (unmarked := ~np.isnan(host.pi).all(-1)).any():
        kept = ... if unmarked.all() else unmarked
        pi = host.pi[kept]
        matrix = host._matrix[kept]
        exits = host._complements.exits[kept]
        # An exit that the matrix is too coarse to show still counts as a way out.
        lost = np.abs(matrix.sum(-1) + exits - value._discrete)
        known = (exits > 0) & (lost <= 64 * np.finfo(pi.dtype).eps * np.abs(matrix).sum(-1))
        checked_parameters(pi, matrix, discrete=value._discrete, known_exits=known)
        if isinstance(value, MultivariateLaw):
            checked_sets(value.sets, matrix, "P" if value._discrete else "T")


def on_clock(value: LawOnClock) -> None:
    """The clock is known, and each member has parameters in its range, or is marked by NaN."""
    clock = clock_named(value.tail)
    value = value._broadcasted()
    unit = np.asarray(value.unit)
    power = np.asarray(value.power)
    wrong = (unit <= 0) | (power <= 0) | (power < clock.least_power) | np.isinf(unit + power)
    wrong |= (np.abs(power - 1) > 0) & (not clock.has_power)
    wrong |= np.asarray(getattr(value, "threshold", 0)) < 0
    if wrong.any() or not isinstance(value.base, PhaseType):
        raise ValueError(f"the {value.tail} clock has a parameter outside its range")


def layer(value: Layer | Retained) -> None:
    """The constructor accepts it, but for members that are marked by NaN."""
    terms = value.attachment, value.limit, value.share
    Layer(value.claims, *map(_unmarked, terms))


def total(value: AggregateLoss) -> None:
    """The constructor accepts it, but for members that are marked by NaN."""
    value = value._broadcasted()
    is_marked = np.isnan(value.count_mean) | np.isnan(value.count_variance)
    moments = value.count_mean, value.count_variance
    AggregateLoss(value.claims, *(np.where(is_marked, 1, moment) for moment in moments))


def truncated(value: Truncated) -> None:
    """Each member has a window, or is marked by NaN."""
    left, right = np.asarray(value.left), np.asarray(value.right)
    if not isinstance(value.claims, Loss) or ((left < 0) | (right <= left)).any():
        raise ValueError("a truncated loss needs a loss, and bounds with 0 <= `left` < `right`")


def mixed(value: Mixture) -> None:
    """`mixture` accepts it, but for members that are marked by NaN."""
    is_marked = np.isnan(value.weights).any(-1, keepdims=True)
    mixture(np.where(is_marked, 1 / len(value.components), value.weights), value.components)


def predictive(value: Predictive) -> None:
    """Its members are a batch of the right class."""
    wanted = Portfolio if isinstance(value, PredictivePortfolio) else Loss
    if not isinstance(value.members, wanted) or value.members.batch_shape[-1:] in ((), (0,)):
        raise ValueError(f"the members of a predictive law must be a batch of `{wanted.__name__}`")


def portfolio(value: Portfolio) -> None:
    """The constructor accepts it."""
    Portfolio(value.lines)


def treaty(value: Treaty) -> None:
    """The constructor accepts it, but for members that are marked by NaN."""
    terms = value.attachment, value.limit, value.aggregate_deductible, value.reinstatements
    Treaty(value.total, *jax.tree.map(_unmarked, terms))


def _unmarked(term: Array) -> np.ndarray:
    """A harmless 1 in place of NaN."""
    return np.where(np.isnan(term), 1, term)


def observations(value: Observations) -> None:
    """The constructor accepts them."""
    names = ("upper", "left_truncation", "right_truncation") if value.x.ndim == 1 else ()
    options = {name: getattr(value, name) for name in names}
    Observations(value.x, weights=value.weights, includes_zero=True if names else None, **options)


def rows(value: Rows) -> None:
    """They are events, of which none has a negative weight and some have a positive one."""
    value = jax.tree.map(np.asarray, value)
    if len({len(column) for column in jax.tree.leaves(value)}) > 1:
        raise ValueError("the columns of the data differ in length")
    if not ((value.lower <= value.upper).all() and (value.weights >= 0).all() and value.size > 0):
        raise ValueError("the data has an empty interval, a negative weight, or no weight at all")


def counted(value: Rows) -> None:
    """Every row has a weight. Only the rows of a fit in their given order may lack one."""
    if not (np.asarray(value.weights) > 0).all():
        raise ValueError("the data has a weight that is not positive")


def fit(value: Fit) -> None:
    """Its parts belong together."""
    if len(value._ties) != value.distribution.phases or not isinstance(value._rows, Rows):
        raise ValueError("the parts of a fit do not belong together")
    counted(value._rows)
    _given_rows(value)


def regression(value: RegressionFit) -> None:
    """It has a coefficient, and a column of data, for each name."""
    count = len(value.names)
    phases = value.baseline.phases
    shape = {"time": (count,), "intensity": (count,), "start": (count, phases - 1)}[value.effect]
    found = value.coefficients.shape, value.standard_errors.shape, value._center.shape
    columns = value._rows.covariates.shape[1:]
    if (*found, columns, len(value._ties)) != (shape, shape, (count,), (count,), phases):
        raise ValueError("the parts of a regression do not belong together")
    counted(value._rows)
    _given_rows(value)


def replicates(value: RegressionBootstrap) -> None:
    """It has a coefficient for each replicate and each name."""
    shape = *value.baseline.batch_shape, len(names_of(value._columns))
    if value.coefficients.shape[:2] != shape or value._center.shape != shape[1:]:
        raise ValueError("the parts of a bootstrap do not belong together")


def _given_rows(value: Fit | RegressionFit) -> None:
    """The rows in their given order, if it has them, hold the same observations as the others."""
    given = value._given_rows
    if given is None:
        return
    if not isinstance(given, Rows) or not np.isclose(given.size, value._rows.size, 1e-4, 0):
        raise ValueError("the two forms of the data of a fit do not belong together")


def arrivals(value: ArrivalProcess) -> None:
    """Each member has valid rates, or is marked by NaN. A renewal law may have an idle phase."""
    D0, D1 = np.asarray(value.D0), np.asarray(value.D1)
    if D0.ndim < 2 or D0.shape != D1.shape or D0.shape[-1] != D0.shape[-2]:
        raise ValueError("the matrices of an arrival process differ in size")
    is_marked = np.isnan(D1).all((-2, -1))
    is_valid = np.isfinite(value._rates.D0).all((-2, -1)) & (D1 > 0).any((-2, -1))
    if not (is_valid | is_marked).all():
        raise ValueError("an arrival process has invalid rates, or no arrivals")


def counts(value: Counts) -> None:
    """The constructor accepts them, and each has its length."""
    if Counts(value.counts, value.lengths).lengths.shape != value.lengths.shape:
        raise ValueError("the counts and their lengths differ in size")


def arrival_fit(value: ArrivalFit) -> None:
    """It has one process, and valid data."""
    if not isinstance(value.process, ArrivalProcess) or value.process.batch_shape:
        raise ValueError("the parts of a fit of arrivals do not belong together")
    Record.of(value._data)


def arrival_prior(value: ArrivalPrior) -> None:
    """The constructor accepts it."""
    ArrivalPrior(value.rate, value.switching, value.rate_spread, value.switching_spread)


def arrival_posterior(value: ArrivalPosterior) -> None:
    """It has chains of processes, and their prior."""
    is_of_arrivals = (type(value.draws), type(value.prior)) == (ArrivalProcess, ArrivalPrior)
    if not is_of_arrivals or len(value.draws.batch_shape) != 2:
        raise ValueError("the parts of a posterior of arrivals do not belong together")
