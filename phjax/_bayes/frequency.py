"""The posterior of a Poisson rate, which gives the number of claims its uncertainty."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.inputs import (
    Numbers,
    as_floats,
    as_shape,
    common_shape,
    is_traced,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
    require_positive,
)
from .._core.programs import program
from .._core.sharding import gathered
from .._core.warnings import warn

# Poisson counts get the warning of overdispersion about this often.
_FALSE_ALARMS = 0.01


def sample_rate(
    key: PRNGKeyArray, counts: Numbers, exposure: Numbers = 1.0, shape: int | tuple[int, ...] = ()
) -> Array:
    """Posterior draws of a Poisson rate, under Jeffreys' prior.

    They have a gamma law, with shape 1/2 plus the total count, and rate the total exposure. It
    warns if the counts vary more than Poisson's would, since the draws are then too certain.

    Args:
        key: A JAX random key.
        counts: The number of claims in each period. With several axes, the last holds the periods,
            and the others are a batch.
        exposure: That of each period, such as its length in years. The rate is for a unit of it.
        shape: That of the draws, such as `posterior.draws.batch_shape`. It follows any batch.

    Example:
        >>> rates = ph.sample_rate(jax.random.key(0), [21, 26, 19, 24], shape=10_000)
        >>> print(f"{rates.mean():.0f} +/- {rates.std():.0f}")
        23 +/- 2
    """
    counts, exposure = as_floats(counts=counts, exposure=exposure)
    counts = require_nonnegative(counts, "counts")
    demand = (
        "it must be a whole number. Pass the claims that were counted in each period, and put any "
        "adjustment for growth or late reports into `exposure`"
    )
    counts = require(numpy_if_concrete(counts) % 1 == 0, counts, "counts", demand)
    exposure = require_positive(exposure, "exposure")
    periods = common_shape(counts=counts.shape, exposure=exposure.shape) or (1,)
    if periods[-1] == 0 or periods[-1] != (counts.shape or (1,))[-1]:
        raise ValueError(
            f"`counts` has shape {counts.shape} and `exposure` {exposure.shape}, but `counts` must "
            "have one entry for each period along its last axis, and at least one."
        )
    if not is_traced(counts, exposure):
        _warn_if_overdispersed(*(np.broadcast_to(gathered(x), periods) for x in (counts, exposure)))
    return _draws(key, counts, exposure, periods, as_shape(shape))


@partial(program, static=("periods", "shape"))
def _draws(
    key: PRNGKeyArray,
    counts: Array,
    exposure: Array,
    periods: tuple[int, ...],
    shape: tuple[int, ...],
) -> Array:
    def total(values: Array) -> Array:
        sums = jnp.broadcast_to(values, periods).sum(-1)
        return sums.reshape(sums.shape + (1,) * len(shape))

    count = total(counts)
    is_valid = ~jnp.isnan(count)
    order = jnp.where(is_valid, count, 0) + 0.5
    draws = jax.random.gamma(key, order, periods[:-1] + shape, counts.dtype)
    return nan_unless(draws / total(exposure), is_valid)


def _warn_if_overdispersed(
    counts: Float[np.ndarray, "*batch periods"], exposure: Float[np.ndarray, "*batch periods"]
) -> None:
    """Pearson's test, with the exact variance of its statistic, which rare claims need.

    Haldane (1937), "The exact value of the moments of the distribution of chi-square".
    """
    from scipy import special  # At the top it would add a tenth of a second to every import.

    periods = counts.shape[-1]
    total = counts.sum(-1, dtype=float)
    shares = exposure / exposure.sum(-1, keepdims=True, dtype=float)
    expected = total[..., None] * shares
    mean = periods - 1
    with np.errstate(divide="ignore", invalid="ignore"):  # without claims, or with one period
        statistic = ((counts - expected) ** 2 / expected).sum(-1)
        variance = 2 * mean + ((1 / shares).sum(-1) - periods**2 - 2 * mean) / total
        chance = special.gammaincc(mean**2 / variance, statistic * mean / variance)
    is_overdispersed = (total > 1) & (mean > 0) & (chance < _FALSE_ALARMS)
    if is_overdispersed.any():
        ratio = np.max(statistic, where=is_overdispersed, initial=0) / mean
        warn(
            f"`counts` vary {ratio:.1f} times as much as Poisson counts would, so these rates are "
            "too certain. Allow for a trend in `exposure`. If the rate itself varies from year to "
            f"year, give `AggregateLoss` a `count_variance` of {ratio:.1f} times its `count_mean`."
        )
