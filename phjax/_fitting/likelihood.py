"""The log-likelihood of a law of any class, and single steps of EM. All are pure functions."""

import math
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._batching import over_batch
from .._data import Observations, Rows, as_observations, rows_of
from .._data.rows import gathered, lengthened
from .._distributions import InhomogeneousPhaseType
from .._distributions.absorbing import Absorbing
from .._distributions.arguments import promoted
from .._expm import Chain
from .._inputs import Numbers, is_traced, poisoned
from .._sharding import leading_sharding, per_device
from .em import Totals, expected, maximised
from .family import Family, base_of, require_law, with_base
from .moves import Moved, seen_by_chain
from .score import log_rows, score, weighted

Distribution = Absorbing | InhomogeneousPhaseType
Law = TypeVar("Law")


class Statistics(eqx.Module):
    """What the hidden paths are expected to have done, given the data, summed over all rows.

    Attributes:
        starts: The number of paths that start in each phase.
        times: The time spent in each phase, or the number of steps.
        jumps: The number of moves from phase i to phase j. Only a discrete chain has a diagonal.
        exits: The number of absorptions from each phase.
    """

    starts: Float[Array, "*batch p"]
    times: Float[Array, "*batch p"]
    jumps: Float[Array, "*batch p p"]
    exits: Float[Array, "*batch p"]


def log_likelihood(
    distribution: Distribution, data: Observations | Numbers, pointwise: bool = False
) -> Array:
    """The weighted sum of the log densities, or log probabilities, of the rows of `data`.

    Truncated rows are conditional on their window. It is differentiable, and has the batch shape
    of `distribution`, which may be of any class. `pointwise` leaves the sum out: the shape is then
    `batch_shape + (rows,)`, with the weights applied.

    Example:
        >>> print(f"{ph.log_likelihood(ph.exponential(1.0), [0.5, 2.0]):.1f}")
        -2.5
    """
    model, data = matched(distribution, data)
    return _pointwise(model, data) if pointwise else _over_rows(_total, None, model, data)


def expected_statistics(distribution: Distribution, data: Observations | Numbers) -> Statistics:
    """The E-step: `starts`, `times`, `jumps` and `exits`.

    A right-censored path counts up to its censoring. Truncation adds the paths never seen. On a
    clock, these are the paths of `base`, in its own time.
    """
    return _over_rows(_expected, _both_steps, *matched(distribution, data))[0]


def em_step(distribution: Law, data: Observations | Numbers) -> Law:
    """The distribution after one step of EM. Its likelihood is no lower, and zeros stay zero.

    The atom is set from the data, whatever it was. A clock stays as it is.
    """
    return _over_rows(_expected, _both_steps, *matched(distribution, data))[1]


def matched(distribution: Any, data: Any) -> tuple[Any, Observations]:
    """A distribution and data that it could have produced, in one precision."""
    model = require_law(distribution, "distribution")
    own = base_of(model).pi.dtype
    data = as_observations(data, like=own)
    Family.of(model).require_suited(data, "data")
    dtype = np.promote_types(own, data.x.dtype)
    return promoted(model, dtype) if own != dtype else model, data._as(dtype)


def require_possible(model: Distribution, data: Observations) -> None:
    """Name the first row, other than a zero, that a concrete model cannot produce."""
    data = gathered(data)
    rows = rows_of(data, Family.of(model).discrete)
    logs = np.asarray(_log_rows(model, rows))
    impossible = np.flatnonzero((logs == -np.inf) & (rows.weights > 0) & ~rows.is_zero)
    if len(impossible):
        row = data.x[impossible[0]]
        pattern = f", with the pattern {describe(row)}" if row.ndim else ""
        raise ValueError(
            f"Row {impossible[0]} of `data` is {row}{pattern}, and the distribution cannot produce "
            "it. Fitting keeps zeros at zero, so start from one with the phases and moves for it."
        )


def describe(point: Any) -> str:
    """The zeros, ties and order of a point, such as "0 = x[1] < x[0]"."""
    order = np.argsort(point, kind="stable")
    signs = np.where(np.diff(point[order], prepend=0) > 0, "<", "=")
    return "0" + "".join(f" {sign} x[{k}]" for sign, k in zip(signs, order, strict=True))


@jax.jit
def _log_rows(model: Any, rows: Rows) -> Float[Array, " rows"]:
    return log_rows(base_of(model)._chain, seen_by_chain(model, rows), Family.of(model))


def _pointwise(model: Distribution, data: Observations) -> Array:
    if is_traced(model, data) or leading_sharding((model, data)):
        return _weighted_rows(model, data)
    logs = _weighted_rows(model, lengthened(data, _least_rows(model)))
    if is_traced(logs) or logs.shape[-1] == len(data):
        return logs[..., : len(data)]
    return jax.device_put(np.asarray(logs)[..., : len(data)], logs.sharding)


@jax.jit
def _weighted_rows(model: Distribution, data: Observations) -> Array:
    rows = rows_of(data, Family.of(model).discrete)

    def of_member(one: Distribution) -> Array:
        return weighted(_log_rows(one, rows), rows.weights)

    return over_batch(of_member, model.batch_shape, model, points=len(data))


def _least_rows(model: Distribution) -> int:
    """Any number of rows shares a program with its neighbours, at a small cost for each member."""
    return 512 // max(math.prod(model.batch_shape), 1)


def _over_rows(term: Any, finish: Any, model: Distribution, data: Observations) -> Any:
    """A bare call can see whether a row underflowed, so it compiles the remedy only then."""
    sharding = leading_sharding(data)
    compiled = partial(_compiled, term, finish, sharding, model)
    if is_traced(model, data):
        return compiled(data, careful=True)[0]
    rows = data if sharding else lengthened(data, _least_rows(model))
    for careful in (False, True):
        result, trouble = compiled(rows, careful=careful)
        if is_traced(trouble):  # Constants, within a function that is being compiled.
            return compiled(data, careful=True)[0]
        underflowed, impossible = np.moveaxis(gathered(trouble) > 0, -1, 0)
        if not underflowed.any():
            break
    if not model.batch_shape and impossible:
        require_possible(model, data)
    return result


@partial(jax.jit, static_argnames=("term", "finish", "sharding", "careful"))
def _compiled(
    term: Any, finish: Any, sharding: Any, model: Distribution, data: Observations, careful: bool
) -> tuple[Any, Array]:
    """`finish` of the sum of `term` over the rows, and if one underflowed or was impossible."""

    def of_share(data: Observations, one: Distribution) -> Any:
        family = Family.of(one)
        rows = seen_by_chain(one, rows_of(data, family.discrete))
        value, *trouble = term(base_of(one)._chain, rows, family, careful)
        parts = value, jnp.stack(trouble).astype(jnp.int32)
        return jax.tree.map(lambda leaf: leaf[None], parts)

    def of_member(one: Distribution) -> Any:
        shares = per_device(of_share, sharding, data, one)
        total, trouble = jax.tree.map(lambda leaf: leaf.sum(0), shares)
        return total if finish is None else finish(one, total), trouble

    return over_batch(of_member, model.batch_shape, model, points=len(data))


def _total(chain: Chain, rows: Moved, family: Family, careful: bool) -> tuple[Array, Any, Any]:
    found = score(chain, rows, family, careful, counts=False)
    return found.total, found.underflowed, False


def _expected(chain: Chain, moved: Moved, family: Family, careful: bool) -> tuple[Totals, Any, Any]:
    rows = moved.rows

    def complete(chain: Chain) -> tuple[Array, Any]:
        found = score(chain, moved, family, careful)
        return found.seen + found.unseen, found

    # Within a `shard_map`, the gradient in a chain that all devices share would be their sum.
    chain = jax.tree.map(lambda entries: entries + 0 * rows.weights[0], chain)
    slopes, found = jax.grad(complete, has_aux=True)(chain)
    # The likelihood of an impossible row is zero, but there is nothing to expect of its path.
    possible = jnp.isfinite(found.seen)
    totals = expected(chain, slopes, rows.zeros, family.discrete)
    return jax.tree.map(partial(poisoned, valid=possible), totals), found.underflowed, ~possible


def _both_steps(model: Any, totals: Totals) -> tuple[Statistics, Any]:
    base = base_of(model)
    following = base._with(Chain.of(*maximised(totals, base._chain), base._discrete))
    statistics = Statistics(totals.counts.pi, totals.times, *totals.counts[1:])
    return statistics, with_base(model, following)
