"""The Markovian arrival process."""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.batching import Batched, over_batch
from ..._core.calls import evaluate
from ..._core.convergence import warn_if_unconverged
from ..._core.inputs import (
    Numbers,
    as_whole_number,
    is_traced,
    nan_unless,
    numpy_if_concrete,
    require,
    unchecked,
    without_derivative,
)
from ..._core.linear import diagonal, off_diagonal
from ..._core.programs import program_with_lazy_fallback
from ..._data.counts import Counts, Record
from ..._distributions import PhaseType
from ..._distributions.arguments import promoted, with_points
from . import formulas
from .likelihood import UNSURE, log_likelihood_from, smoothed_states, start_of
from .rates import ArrivalRates, checked_rates

# A diagonal further than this from the sum of its row was not left by rounding, even in float32.
_CONSISTENT = 1e-4


class ArrivalProcess(Batched):
    """A Markov chain of s states, some of whose transitions bring an arrival.

    It is irreducible and stationary: gaps start just after a typical arrival, and counts and ruin
    at a typical time. Leading axes of the arguments broadcast to one `batch_shape`.

    Args:
        D0: The rates of the transitions without an arrival, of shape (..., s, s). Its diagonal
            makes the rows of `D0 + D1` sum to zero, so derivatives go to the other entries.
        D1: The rates of the transitions with one. They may leave the state as it is.

    Example:
        >>> process = ph.ArrivalProcess([[-3.2, 0.2], [0.1, -0.6]], [[2.9, 0.1], [0.0, 0.5]])
        >>> print(f"{process.rate:.3f} {process.autocorrelation(1):.4f}")
        1.125 0.2056
    """

    D0: Float[Array, "*batch s s"]
    D1: Float[Array, "*batch s s"]

    def __init__(self, D0: Numbers, D1: Numbers):
        self.D0, self.D1 = checked_rates(D0, D1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single process."""
        return self.D0.shape[:-2]

    @property
    def states(self) -> int:
        """The number of states, s."""
        return self.D0.shape[-1]

    @property
    def rate(self) -> Float[Array, "*batch"]:
        """The mean number of arrivals in a unit of time."""
        return evaluate(_on_rates, self, of=ArrivalRates.rate)

    @property
    def generator(self) -> Float[Array, "*batch s s"]:
        """That of the state: `D0 + D1`, without the cancellation on its diagonal."""
        return evaluate(_on_rates, self, of=ArrivalRates.generator)

    def interarrivals(self) -> PhaseType:
        """The law of a typical gap."""
        return evaluate(_interarrivals, self)

    def autocorrelation(self, lags: Numbers) -> Array:
        """The correlation of two gaps, of which one comes a whole number of `lags` later."""
        process, lags = with_points(self, lags=lags)
        x = numpy_if_concrete(lags)
        is_whole = (x.round() == x) | (x != x)
        lags = require(is_whole, lags, "lags", "a lag counts gaps, so it must be a whole number")
        return evaluate(_on_rates, process, lags, of=formulas.autocorrelation)

    def count_pmf(self, k: Numbers, length: Numbers = 1.0) -> Array:
        """The probability of `k` arrivals in a period of this `length`. The two broadcast."""
        process, k, length = with_points(self, k=k, length=length)
        points = tuple(jnp.broadcast_arrays(k, _checked_length(length)))
        values = evaluate(_on_rates, process, *points, of=formulas.count_pmf, many_steps=True)
        return warn_if_unconverged(values, process, points, UNSURE)

    def count_variance(self, length: Numbers = 1.0) -> Array:
        """The variance of the count of a period. Its mean is `rate * length`."""
        process, length = with_points(self, length=length)
        return evaluate(_on_rates, process, _checked_length(length), of=formulas.count_variance)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "*batch count"]:
        """So many successive gaps, of shape `batch_shape + (count,)`. They have no derivative."""
        return _sample(self, key, as_whole_number(count, "count", least=0))

    def regimes(self, data: Counts | Numbers) -> Float[Array, "*batch n s"]:
        """The law of the state just after each gap's arrival, or at the end of each period.

        It is conditional on all the `data`, earlier and later: successive gaps, or `Counts`. The
        shape is `batch_shape + (len(data), states)`. Impossible data give NaN.
        """
        process, record = self._with_record(data)
        shares = _regimes(process, record if is_traced(record) else record.padded())
        shares = shares[..., : record.steps, :]
        return process._warn_if_unsure(shares, record, f"The data are impossible. Or: {UNSURE}")

    @classmethod
    def _of(cls, rates: ArrivalRates) -> Self:
        """The process of valid rates."""
        return unchecked(cls, D0=rates.D0, D1=rates.D1)

    @property
    def _rates(self) -> ArrivalRates:
        """The rates, with the diagonal found anew. They are NaN if they have been made invalid."""
        rates = ArrivalRates.of(self.D0, self.D1)
        totals = -diagonal(rates.D0)
        is_consistent = jnp.abs(diagonal(self.D0) + totals) <= _CONSISTENT * totals
        is_positive = (off_diagonal(self.D0) >= 0) & (self.D1 >= 0)
        is_valid = (is_positive.all(-1) & is_consistent).all(-1)[..., None, None]
        return ArrivalRates(*(nan_unless(D, is_valid) for D in rates))

    def _with_record(self, data: Counts | Numbers) -> tuple[Self, Record]:
        record = Record.of(data, self._dtype)
        return promoted(self, record.values.dtype), record

    def _log_likelihood(self, data: Counts | Numbers) -> Float[Array, "*batch"]:
        process, record = self._with_record(data)
        is_padded = not (is_traced(record) and record.steps)
        values = _log_likelihood(process, record.padded() if is_padded else record)
        return process._warn_if_unsure(values, record, UNSURE)

    def _warn_if_unsure(self, values: Array, record: Record, remedy: str) -> Array:
        return values if is_traced(record) else warn_if_unconverged(values, self, (), remedy)


def _checked_length(length: Array) -> Array:
    return require(~(numpy_if_concrete(length) < 0), length, "length", "it cannot be negative")


def _on_rates(process: ArrivalProcess, *points: Array, of: Callable[..., Array]) -> Array:
    return of(process._rates, *points)


def _interarrivals(process: ArrivalProcess) -> PhaseType:
    rates = process._rates
    return PhaseType._from_chain(rates.gap_from(rates.after_arrival()))


@partial(program_with_lazy_fallback, static="count")
def _sample(process: ArrivalProcess, key: PRNGKeyArray, count: int) -> Array:
    process = without_derivative(process, "`ArrivalProcess.sample`")
    if count == 0:
        return process.D0[..., 0, :0]

    def of_member(member: ArrivalProcess, key: PRNGKeyArray) -> Array:
        return formulas.successive_gaps(member._rates, key, count)

    keys = jax.random.split(key, process.batch_shape)
    return over_batch(of_member, process.batch_shape, process, keys, points=count * process.states)


def _log_likelihood_of_rates(rates: ArrivalRates, record: Record) -> Array:
    return log_likelihood_from(start_of(rates, record), rates, record)


def _over_members(formula: Callable, process: ArrivalProcess, record: Record) -> Array:
    """`formula(rates, record)` for each member."""

    def of_member(member: ArrivalProcess) -> Array:
        return formula(member._rates, record)

    points = record.steps * process.states
    return over_batch(of_member, process.batch_shape, process, points=points)


@program_with_lazy_fallback
def _log_likelihood(process: ArrivalProcess, record: Record) -> Array:
    return _over_members(_log_likelihood_of_rates, process, record)


@program_with_lazy_fallback
def _regimes(process: ArrivalProcess, record: Record) -> Array:
    return _over_members(smoothed_states, process, record)
