"""The log-likelihood of a chain on some rows. Every fitter, and every single step, goes by it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._calls import Outcome
from .._data.rows import BELOW_ZERO, Rows
from .._distributions.events import log_between
from .._distributions.joint import log_density
from .._expm import Chain
from .family import Family
from .moves import Moved


class Score(NamedTuple):
    """The log-likelihood, and two sums whose gradients count the hidden paths.

    Attributes:
        total: The log-likelihood.
        seen: For the paths of the rows. Zeros are left out, so that EM can give an atom to a chain
            that has none.
        unseen: For the paths that truncation hid.
        underflowed: Whether the sums are void, because some row needs the careful kernel.
    """

    total: Float[Array, ""]
    seen: Float[Array, ""]
    unseen: Float[Array, ""]
    underflowed: Bool[Array, ""]


def score(chain: Chain, moved: Moved, family: Family, careful: bool, counts: bool = True) -> Score:
    """The score. Unless `careful`, it compiles in half the time and may underflow.

    Without `counts` it is faster on intervals, and only the gradient in a valid law holds.
    """
    logs, lost = _log_moved(chain, moved, family, careful, counts)
    rows, zeros = moved.rows, moved.rows.zeros
    underflowed = jnp.zeros((), bool) if careful else lost.any()
    seen = weighted(logs[0] + moved.gains, jnp.where(rows.is_zero, 0, rows.weights)).sum()
    total = seen + zeros * jnp.log(jnp.where(zeros == 0, 1, chain.atom))
    if len(logs) == 1:
        return Score(total, seen, jnp.zeros_like(seen), underflowed)
    # Each recorded path stands for P(outside) / P(window) others that were never seen.
    most = 0.5 * jnp.log(jnp.finfo(logs.dtype).max)  # and EM is at a standstill long before
    odds = jnp.exp(logs[2:] + jnp.minimum(-lax.stop_gradient(logs[1:2]), most)).sum(0)
    total -= weighted(logs[1], rows.weights).sum()
    return Score(total, seen, weighted(odds, rows.weights).sum(), underflowed)


def log_rows(chain: Chain, moved: Moved, family: Family) -> Float[Array, " rows"]:
    """The log-likelihood of each row, without its weight."""
    logs, is_zero = _log_moved(chain, moved, family, True, False).values, moved.rows.is_zero
    seen = jnp.where(is_zero, jnp.log(jnp.where(is_zero, chain.atom, 1)), logs[0] + moved.gains)
    return seen if len(logs) == 1 else seen - logs[1]


def _log_moved(chain: Chain, moved: Moved, family: Family, careful: bool, counts: bool) -> Outcome:
    """`log_events`. A start that depends on the row is a mixture of starts in a single phase."""
    if moved.logits is None:
        return log_events(chain, moved.rows, family, careful, counts)
    # A trace of every other phase keeps a fast phase from underflowing where a slow one does not.
    pi, trace = chain.pi, jnp.finfo(chain.pi.dtype).tiny ** 0.25
    pure = (jnp.eye(len(pi), dtype=pi.dtype) + trace) * pi.sum()
    starts = jnp.column_stack([pure, jnp.full_like(pi, chain.atom)])
    logs = jax.vmap(
        lambda one: log_events(chain._replace(starts=one), moved.rows, family, careful, counts)
    )
    (each, lost), shares = logs(starts), jax.nn.softmax(moved.logits.T, axis=0)
    top = lax.stop_gradient(each.max(0, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return Outcome(jnp.log((shares[:, None] * jnp.exp(each - top)).sum(0)) + top[0], lost.any(0))


def log_events(chain: Chain, rows: Rows, family: Family, careful: bool, counts: bool) -> Outcome:
    """Log densities or probabilities of shape (events, rows): the row, its window, the outside."""
    options: dict[str, Any] = {"discrete": family.discrete, "careful": careful}
    if family.sets is not None:
        logs, lost = log_density(chain, rows.lower, sets=family.sets, **options)
        return Outcome(logs[None], lost)
    holds, left, right = rows.holds, rows.left, rows.right
    events = [(rows.lower, rows.upper)]
    if holds.left_truncation or holds.right_truncation:
        events.append((left, right))
    # Where a side is not truncated, the whole line stands in for it: a constant with no gradient.
    if holds.left_truncation:
        events.append((jnp.full_like(left, BELOW_ZERO), jnp.where(left < 0, jnp.inf, left)))
    if holds.right_truncation:
        events.append((jnp.where(right < jnp.inf, right, BELOW_ZERO), jnp.full_like(left, jnp.inf)))
    lower, upper = (jnp.concatenate(bounds) for bounds in zip(*events, strict=True))
    if rows.covariates is not None and len(chain.exits) == 1:
        logs = _log_exponential(chain, lower, upper)
        return Outcome(logs.reshape(len(events), len(rows)), jnp.zeros(len(logs), bool))
    options["intervals"] = holds.intervals or holds.right_truncation
    options["kinds"] = 3 if holds.left_truncation else 2 if holds.tails else 1
    logs, lost = log_between(chain, lower, upper, counts=counts, **options)
    return Outcome(logs.reshape(len(events), len(rows)), lost)


def _log_exponential(chain: Chain, lower: Array, upper: Array) -> Array:
    """`log_between` for one phase, in closed form, since the rows of a regression never merge."""
    pi, decay, exit_rate = chain.pi[0], -chain.jumps[0, 0], chain.exits[0]
    first, bounded = jnp.maximum(lower, 0), (lower < upper) & (upper < jnp.inf)
    within = -jnp.expm1(-decay * (jnp.where(bounded, upper, first) - first)) * (exit_rate / decay)
    ending = jnp.where(bounded, within, jnp.where(lower == upper, exit_rate, 1))
    mass = pi * ending + jnp.where(lower < 0, chain.atom, 0)
    logs = jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1, mass))) - decay * first
    return jnp.where((lower < 0) & (upper == jnp.inf), 0, logs)


def weighted(values: Array, weights: Array) -> Array:
    """The products, of which that with no weight is zero even if its value is infinite."""
    # The values do not choose the branch that has their derivative, so a gradient needs none.
    unweighted = lax.stop_gradient(jnp.where(jnp.isfinite(values), values, 0))
    return weights * jnp.where(weights != 0, values, unweighted)
