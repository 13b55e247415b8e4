"""The log-likelihood of a law of any class, and single steps of EM. All are pure functions."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PyTree

from .._core.batching import over_batch
from .._core.calls import effort_for
from .._core.inputs import Numbers, is_traced, nan_unless
from .._core.programs import program_with_lazy_fallback, wants_fallback
from .._core.quick_module import QuickModule
from .._core.sharding import gathered, leading_sharding, per_device
from .._core.transforms.one_pass import in_one_pass
from .._data import Counts, Observations, Rows, as_observations, rows_of
from .._data.rows import padded_on_device
from .._distributions.arguments import promoted
from .._expm import Chain
from .._processes import ArrivalProcess
from .em import PathCounts, e_step, m_step
from .likelihood import EMTerms, em_terms, row_log_likelihoods, weighted
from .model import Distribution, Family, Model, require_law

Law = TypeVar("Law", bound=Distribution)

# The numbers of rows that the eager calls of a single law share. A batch divides them among its
# members. Padding that far costs under a millisecond.
_SHARED_LENGTHS = (512, 1024, 2048)


class Statistics(QuickModule):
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
    distribution: Distribution | ArrivalProcess,
    data: Observations | Counts | Numbers,
    pointwise: bool = False,
) -> Array:
    """The weighted sum of the log densities, or log probabilities, of the rows of `data`.

    Truncated rows are conditional on their window. It is differentiable, and has the batch shape
    of `distribution`, which may be of any class. `pointwise` leaves the sum out: the shape is then
    `batch_shape + (rows,)`, with the weights applied.

    For an `ArrivalProcess` it is the joint log-likelihood of successive gaps, or of `Counts`.

    Example:
        >>> print(f"{ph.log_likelihood(ph.exponential(1.0), [0.5, 2.0]):.1f}")
        -2.5
    """
    if isinstance(distribution, ArrivalProcess):
        if pointwise:
            raise ValueError(
                "`pointwise` is True, but arrivals depend on each other, so their log-likelihood "
                "is no sum over rows. For single gaps, pass `process.interarrivals()`."
            )
        return distribution._log_likelihood(data)
    law, data = matched(distribution, data)
    if not pointwise:
        return _summed(_log_likelihood, None, law, data)
    logs = _pointwise(law, _padded(law, data))
    if is_traced(logs) or logs.shape[-1] == len(data) or leading_sharding(logs):
        return logs[..., : len(data)]
    return jax.device_put(np.asarray(logs)[..., : len(data)], logs.sharding)


def expected_statistics(distribution: Distribution, data: Observations | Numbers) -> Statistics:
    """The E-step of EM: the expected `starts`, `times`, `jumps` and `exits` of the hidden paths.

    A right-censored path counts up to its censoring. Truncation adds the paths never seen. On a
    clock, these are the paths of `base`, in its own time.
    """
    statistics, _ = _both_steps(*matched(distribution, data))
    return statistics


def em_step(distribution: Law, data: Observations | Numbers) -> Law:
    """The distribution after one step of EM. Its likelihood is no lower, and zeros stay zero.

    The atom is set from the data, whatever it was. A clock stays as it is.
    """
    _, following = _both_steps(*matched(distribution, data))
    return following


def matched(distribution: object, data: Observations | Numbers) -> tuple[Any, Observations]:
    """A distribution and data of its kind, checked and in one precision."""
    law = require_law(distribution, "distribution")
    data = as_observations(data, like=law._dtype)
    Family.of(law).require_suited(data, "data")
    dtype = np.promote_types(law._dtype, data.x.dtype)
    return promoted(law, dtype), data._astype(dtype)


def require_possible(law: Distribution, data: Observations) -> None:
    """Name the first row, other than a zero, that a single concrete law cannot produce."""
    data = gathered(data)
    rows = rows_of(data, Family.of(law).discrete)
    logs = np.asarray(_pointwise(law, data))
    impossible = np.flatnonzero((logs == -np.inf) & ~rows.is_zero)
    if len(impossible):
        row = np.asarray(data.x[impossible[0]])
        pattern = f", with the pattern {describe(row)}" if row.ndim else ""
        raise ValueError(
            f"Row {impossible[0]} of `data` is {row}{pattern}, and the distribution cannot produce "
            "it. Fitting keeps zeros at zero, so start from one with the phases and moves for it."
        )


def describe(point: np.ndarray) -> str:
    """The zeros, ties and order of a multivariate point, such as "0 = x[1] < x[0]"."""
    order = np.argsort(point, kind="stable")
    signs = np.where(np.diff(point[order], prepend=0) > 0, "<", "=")
    return "0" + "".join(f" {sign} x[{k}]" for sign, k in zip(signs, order, strict=True))


def _padded(law: Distribution, data: Observations) -> Observations:
    """Concrete data with rows of no weight added, so that eager calls share programs."""
    if is_traced(law, data) or leading_sharding(data):
        return data
    members = max(math.prod(law.batch_shape), 1)
    return padded_on_device(data, [length // members for length in _SHARED_LENGTHS])


def _summed(
    term: Callable[[Model, Rows], PyTree],
    finish: Callable[[Distribution, PyTree], PyTree] | None,
    law: Distribution,
    data: Observations,
) -> PyTree:
    """`_sum_over_rows`, on the data as they lie or padded."""
    sharding = leading_sharding(data)
    data = data if sharding else _padded(law, data)
    effort = effort_for(law, 0, len(data), many_steps=False)
    return _sum_over_rows.repeatedly((term, finish, sharding), law, data, effort=effort)


def _both_steps(law: Law, data: Observations) -> tuple[Statistics, Law]:
    """The E-step and the law after the M-step. They share a program."""
    statistics, following = _summed(_e_step, _m_step, law, data)
    is_single = not law.batch_shape and not is_traced(statistics.starts)
    if is_single and np.isnan(gathered(statistics.starts)).any():
        require_possible(law, data)
    return statistics, following


@program_with_lazy_fallback
def _pointwise(law: Distribution, data: Observations) -> Array:
    rows = rows_of(data, Family.of(law).discrete)

    def of_member(member: Distribution) -> Array:
        return _weighted_rows(Model.of(member), rows)

    return over_batch(of_member, law.batch_shape, law, points=len(data))


@partial(program_with_lazy_fallback, static=("term", "finish", "sharding"))
def _sum_over_rows(
    term: Callable[[Model, Rows], PyTree],
    finish: Callable[[Distribution, PyTree], PyTree] | None,
    sharding: NamedSharding | None,
    law: Distribution,
    data: Observations,
) -> PyTree:
    """For each member of a batch, `finish` of the sum of `term` over each device's rows."""

    def of_shard(data: Observations, member: Distribution) -> PyTree:
        model = Model.of(member)
        sums = term(model, rows_of(data, model.family.discrete))
        return jax.tree.map(lambda leaf: leaf[None], sums)

    def of_member(member: Distribution) -> PyTree:
        by_shard = per_device(of_shard, sharding, data, member)
        sums = jax.tree.map(lambda leaf: leaf.sum(0), by_shard)
        return sums if finish is None else finish(member, sums)

    return over_batch(of_member, law.batch_shape, law, points=len(data))


def _log_likelihood(model: Model, rows: Rows) -> Float[Array, ""]:
    return _weighted_rows(model, rows).sum()


def _weighted_rows(model: Model, rows: Rows) -> Float[Array, " rows"]:
    logs = row_log_likelihoods(model, rows)
    terms = weighted(logs, rows.weights)
    if wants_fallback():
        return terms
    # A row of no weight that underflowed needs the fallback too, for the derivative in its weight.
    return terms + jnp.where(jnp.isnan(logs), jnp.nan, 0).astype(terms.dtype)


def _e_step(model: Model, rows: Rows) -> PathCounts:
    def complete(chain: Chain) -> tuple[Array, EMTerms]:
        terms = em_terms(replace(model, chain=chain), rows)
        return terms.observed + terms.truncated, terms

    # Within a `shard_map`, the gradient in a chain that all devices share would be their sum.
    chain = jax.tree.map(lambda entries: entries + 0 * rows.weights[0], model.chain)
    gradient, terms = in_one_pass(jax.grad(complete, has_aux=True))(chain)
    paths = e_step(chain, gradient, rows.zeros, model.family.discrete)
    # The likelihood of an impossible row is zero, but there is nothing to expect of its path.
    return jax.tree.map(partial(nan_unless, valid=jnp.isfinite(terms.observed)), paths)


def _m_step(law: Any, paths: PathCounts) -> tuple[Statistics, Distribution]:
    base = law._base
    following = base._with_chain(Chain.of(*m_step(paths, base._chain), base._discrete))
    counts = paths.counts
    return Statistics(counts.pi, paths.times, counts.jumps, counts.exits), law._with_base(following)
