"""The log-likelihood of a model on some rows. Every fitter and the sampler go by it.

A row is an event lower < X <= upper, or a value, that was recorded only because it lay in its
window. Its log-likelihood is log P(event) - log P(window). All functions here are pure.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linear import dot
from .._data.rows import BELOW_ZERO, Rows
from .._distributions.chains.events import log_event_probability
from .._distributions.multivariate.joint import log_density
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain
from .model import Family, Model
from .time_change import in_chain_time


class LogProbability(Protocol):
    """A stand-in for the exact `log_event_probability` of a continuous chain."""

    def __call__(self, chain: Chain, lower: Array, upper: Array, *, intervals: bool) -> Array: ...


class RowTerms(NamedTuple):
    """For each row, the log density or probability of its `event`, and that of its `window`."""

    event: Float[Array, " rows"]
    window: Float[Array, " rows"]


class EMTerms(NamedTuple):
    """The log-likelihood, and two sums whose gradients in the chain count the hidden paths.

    Attributes:
        total: The weighted sum of the rows' log-likelihoods.
        observed: For the paths of the rows. Zeros are left out, so that EM can give an atom to a
            chain that has none.
        truncated: For the paths that truncation hid.
    """

    total: Float[Array, ""]
    observed: Float[Array, ""]
    truncated: Float[Array, ""]


def row_terms(model: Model, rows: Rows, log_probability: LogProbability | None = None) -> RowTerms:
    """The two terms of each row's log-likelihood, without its weight."""
    logs = _log_events(model, rows, False, log_probability)
    atom = model.chain.atom
    log_atom = jnp.log(jnp.where(rows.is_zero & ((rows.weights != 0) | (atom > 0)), atom, 1))
    event = jnp.where(rows.is_zero, log_atom, logs[0])
    return RowTerms(event, logs[1] if len(logs) > 1 else jnp.zeros_like(event))


def row_log_likelihoods(model: Model, rows: Rows) -> Float[Array, " rows"]:
    """The log-likelihood of each row, without its weight."""
    event, window = row_terms(model, rows)
    return event - window


def em_terms(model: Model, rows: Rows) -> EMTerms:
    """The log-likelihood in the parts that an E-step differentiates.

    Truncation is treated as in Dempster, Laird and Rubin (1977), section 4.2: each recorded path
    stands for P(outside the window) / P(window) others that were never seen.
    """
    logs = _log_events(model, rows, True, None)
    observed = weighted(logs[0], jnp.where(rows.is_zero, 0, rows.weights)).sum()
    total = observed + rows.zeros * jnp.log(jnp.where(rows.zeros == 0, 1, model.chain.atom))
    if len(logs) == 1:
        return EMTerms(total, observed, jnp.zeros_like(observed))
    log_window = logs[1]
    # This keeps the odds finite. EM is at a standstill long before they get so large.
    highest = 0.5 * jnp.log(jnp.finfo(logs.dtype).max)
    odds = jnp.exp(logs[2:] + jnp.minimum(-lax.stop_gradient(log_window), highest)[None]).sum(0)
    total -= weighted(log_window, rows.weights).sum()
    return EMTerms(total, observed, weighted(odds, rows.weights).sum())


def weighted(values: Array, weights: Array) -> Array:
    """Values times weights, of which one with no weight is zero even if its value is infinite."""
    return weights * _finite_if_unweighted(values, weights)


@jax.custom_jvp
def _finite_if_unweighted(values: Array, weights: Array) -> Array:
    return jnp.where((weights != 0) | jnp.isfinite(values), values, 0)


# The derivative has no branch. So a gradient needs no values, and a row of weight zero keeps its
# part in the mixed derivative in the weights and the law.
_finite_if_unweighted.defjvps(lambda d_values, *_: d_values, None)


def _log_events(
    model: Model, rows: Rows, for_em: bool, log_probability: LogProbability | None
) -> Float[Array, "events rows"]:
    """The log density or probability of each of the `_events` of each row."""
    family = model.family
    if family.sets is not None:
        return log_density(model.chain, rows.lower, family.sets, family.discrete)[None]
    times, log_jacobian = in_chain_time(model, rows)
    lower, upper = _events(times, for_em)
    intervals = rows.kinds.intervals or rows.kinds.right_truncation
    log_probability = log_probability or _exact_log_probability(family, rows, for_em)

    def of_chain(chain: Chain) -> Array:
        logs = log_probability(chain, lower.ravel(), upper.ravel(), intervals=intervals)
        return logs.reshape(lower.shape)

    if model.coefficients is None or model.coefficients.start is None:
        logs = of_chain(model.chain)
    else:
        logs = _mixed_over_starts(
            of_chain, model.chain, dot(rows.covariates, model.coefficients.start)
        )
    return jnp.concatenate([(logs[0] + log_jacobian)[None], logs[1:]])


def _events(rows: Rows, for_em: bool) -> tuple[Array, Array]:
    """The bounds of each row's own event, of its window, and for EM of what lies outside that."""
    kinds = rows.kinds
    events = [(rows.lower, rows.upper)]
    if kinds.left_truncation or kinds.right_truncation:
        events.append((rows.left, rows.right))
    # Where a side is not truncated, the whole line stands in for it: a constant with no gradient.
    if for_em and kinds.left_truncation:
        below = jnp.where(rows.left < 0, jnp.inf, rows.left)
        events.append((jnp.full_like(below, BELOW_ZERO), below))
    if for_em and kinds.right_truncation:
        above = jnp.where(rows.right < jnp.inf, rows.right, BELOW_ZERO)
        events.append((above, jnp.full_like(above, jnp.inf)))
    lower, upper = zip(*events, strict=True)
    return jnp.stack(lower), jnp.stack(upper)


def _exact_log_probability(family: Family, rows: Rows, for_em: bool) -> LogProbability:
    """The cheapest exact way to the events of these rows."""
    last_kind = SURVIVAL if rows.kinds.tails or rows.kinds.left_truncation else DENSITY
    if for_em and rows.kinds.left_truncation:
        last_kind = ABSORBED
    return partial(
        log_event_probability, discrete=family.discrete, last_kind=last_kind, for_em=for_em
    )


def _mixed_over_starts(
    of_chain: Callable[[Chain], Array], chain: Chain, logits: Float[Array, "rows p"]
) -> Float[Array, "events rows"]:
    """`of_chain` for a start that depends on the row, as a mixture of starts in a single phase."""
    pi = chain.pi
    # A trace of every other phase keeps a fast phase from underflowing where a slow one does not.
    trace = jnp.finfo(pi.dtype).tiny ** 0.25
    single_phases = (jnp.eye(len(pi), dtype=pi.dtype) + trace) * pi.sum()
    starts = jnp.column_stack([single_phases, jnp.full_like(pi, chain.atom)])
    logs = jax.vmap(lambda start: of_chain(chain._replace(starts=start)))(starts)
    shares = jax.nn.softmax(logits.T, axis=0)
    largest = lax.stop_gradient(logs.max(0, keepdims=True))
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    return jnp.log((shares[:, None] * jnp.exp(logs - largest)).sum(0)) + largest[0]
