"""The likelihood of gaps or counts under one arrival process: start M_1 ... M_n e.

The matrix of a gap x is exp(D0 x) D1, from the kernel. That of a count comes from `counting.py`.
Both have small absolute errors, so a second product of upper bounds tells whether the first can be
trusted. If not, gaps go through the wide arithmetic, which is a fallback, and counts give NaN.

The start and every entry of D0 and D1 are variables of their own. The derivatives in them are then
an E-step, and those in `marks` are the smoothed laws of the state.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core.inputs import nan_unless
from ..._core.linear import dot
from ..._core.programs import wants_fallback
from ..._core.transforms.loops import in_blocks, overall_max
from ..._data.counts import Record
from ..._expm import phase_probabilities_at, wide
from ..._expm.products import product
from ..._expm.wide import Wide
from .counting import count_matrices
from .products import FAST, UPPER_BOUND, WIDE, Scaled, Transfers, log_of_product, sequence_last
from .rates import ArrivalRates

UNSURE = (
    "A count is too unlikely beside its neighbours for this precision. The rates may be too far "
    "apart."
)
# A result is NaN unless its error is surely below eps to this power, for each observation.
_SURE = 0.45
# The numbers in the matrices of the rows of counts that are worked on at once, for one node.
_COUNT_BLOCK = 2**10


def start_of(rates: ArrivalRates, record: Record) -> Float[Array, " s"]:
    """The law of the first state. Gaps start after a typical arrival, counts at a typical time."""
    return rates.at_typical_time() if record.is_counts else rates.after_arrival()


def log_likelihood_from(
    start: Float[Array, " s"],
    rates: ArrivalRates,
    record: Record,
    marks: Float[Array, "steps s"] | None = None,
    checks: bool = True,
) -> Float[Array, ""]:
    """The log-likelihood, with the state after each observation weighted by its `marks`.

    Without `checks` it is faster, and may be too low.
    """
    value = _by_fast_arithmetic(start, rates, record, marks, is_bound=False)
    if not checks:
        return value
    bound = _by_fast_arithmetic(*lax.stop_gradient((start, rates, record, marks)), is_bound=True)
    eps = float(jnp.finfo(value.dtype).eps)
    tolerance = eps**_SURE * record.size.astype(value.dtype) + 8 * eps * jnp.abs(bound)
    is_sure = (bound - value <= tolerance) | jnp.isnan(bound) | (record.size == 0)
    if record.is_counts or not wants_fallback():
        return nan_unless(value, is_sure)
    exact = partial(_by_wide_arithmetic, start, rates, record, marks)
    # Anew, since a derivative of the untrusted value may be infinite.
    fast = partial(_by_fast_arithmetic, start, rates, record, marks, is_bound=False)
    return lax.cond(overall_max(~is_sure) > 0, jax.checkpoint(exact), fast)


def smoothed_states(rates: ArrivalRates, record: Record) -> Float[Array, "steps s"]:
    """The law of the state after each observation, given all of them."""
    marks = jnp.ones_like(rates.D0, shape=(record.steps, len(rates.D0)))
    value, shares = jax.value_and_grad(log_likelihood_from, argnums=3)(
        start_of(rates, record), rates, record, marks
    )
    return nan_unless(shares, jnp.isfinite(value))


def count_probabilities(
    rates: ArrivalRates, counts: Float[Array, " n"], lengths: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The probability of each whole count within its positive length, from a typical time."""
    matrices, log_scales, errors = _transfers(rates, counts[:, None], lengths)
    start = rates.at_typical_time()
    values = dot(start, matrices.sum(1))
    is_sure = dot(start, errors.sum(1)) <= float(jnp.finfo(values.dtype).eps) ** _SURE * values
    return nan_unless(values * jnp.exp(log_scales), is_sure)


def _by_fast_arithmetic(
    start: Array, rates: ArrivalRates, record: Record, marks: Array | None, is_bound: bool
) -> Array:
    def matrices_of(values: Array, lengths: Array | None) -> Scaled:
        matrices, log_scales, errors = _transfers(rates, values, lengths)
        return Scaled(matrices + errors if is_bound else matrices, log_scales)

    def marked(scaled: Scaled, marks: Array) -> Scaled:
        return scaled._replace(matrices=scaled.matrices * marks)

    arithmetic = UPPER_BOUND if is_bound else FAST
    return log_of_product(
        arithmetic, start, *_sequence(matrices_of, marked, record, marks), record.size
    )


def _by_wide_arithmetic(
    start: Array, rates: ArrivalRates, record: Record, marks: Array | None
) -> Array:
    def matrices_of(gaps: Array, _: None) -> Wide:
        arriving = jnp.broadcast_to(rates.D1[..., None], (*rates.D1.shape, len(gaps)))
        return wide.product(_quiet_transitions(rates, gaps, is_wide=True), Wide.of(arriving))

    sequence = _sequence(matrices_of, Wide.times, record, marks)
    return log_of_product(WIDE, start, *sequence, record.size)


def _sequence(
    matrices_of: Callable, marked: Callable, record: Record, marks: Array | None
) -> tuple[Callable[[PyTree], PyTree], PyTree]:
    """What `log_of_product` needs. A record with `places` has each matrix computed only once."""
    observations: tuple
    if record.places is None:
        observations = record.values, record.lengths
        look_up = matrices_of
    else:
        observations = (record.places,)
        distinct = matrices_of(record.values, record.lengths)
        table = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), distinct)

        def look_up(places: Array) -> PyTree:
            rows = jax.tree.map(lambda x: x.at[places].get(mode="promise_in_bounds"), table)
            return sequence_last(rows)

    def of_some(some: tuple[tuple, Array | None]) -> PyTree:
        given, marks = some
        matrices = look_up(*given)
        return matrices if marks is None else marked(matrices, marks.T[None])

    return of_some, (observations, marks)


def _transfers(rates: ArrivalRates, values: Array, lengths: Array | None) -> Transfers:
    """The matrices of gaps, or of the flattened rows of counts."""
    if lengths is not None:
        of_rows = jax.vmap(partial(count_matrices, rates))
        block = max(_COUNT_BLOCK // rates.D0.size, 1)
        by_row = in_blocks(of_rows, (values, lengths), block)
        return jax.tree.map(
            lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2, x.ndim), by_row
        )
    largest = lax.stop_gradient(rates.D1.max())
    quiet = _quiet_transitions(rates, values, is_wide=False).mantissa
    matrices = product(quiet, jnp.broadcast_to((rates.D1 / largest)[..., None], quiet.shape))
    # The kernel loses at most the smallest float in each of its steps.
    errors = jnp.full_like(matrices, float(jnp.finfo(values.dtype).tiny) ** 0.9)
    return Transfers(matrices, jnp.log(largest) + jnp.zeros_like(values), errors)


def _quiet_transitions(rates: ArrivalRates, gaps: Array, is_wide: bool) -> Wide:
    """exp(D0 x) for each gap, of shape (s, s, n)."""

    def row(start: Array) -> Wide:
        return phase_probabilities_at(rates.gap_from(start), gaps, is_wide)

    rows = jax.vmap(row)(jnp.eye(len(rates.D0), dtype=gaps.dtype))
    return jax.tree.map(lambda x: x.swapaxes(1, 2), rows)
