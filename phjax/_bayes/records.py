"""What the path samplers take and what they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data import Observations, as_observations
from .._inputs import is_traced, poisoned, require


class Records(eqx.Module):
    """Observations from small to large, so that the paths in a block have like lengths.

    Attributes:
        x: The value, or its lower bound.
        exact: Whether `x` is the value.
        width: The length of the value's interval, and zero if it is exact or unbounded. `None`
            for data that cannot hold intervals.
        counts: How often each was seen. Zero for exact zeros, which have no path.
        zeros: The number of those.
    """

    x: Float[Array, " n"]
    exact: Bool[Array, " n"]
    width: Float[Array, " n"] | None
    counts: Int[Array, " n"]
    zeros: Int[Array, ""]


class Statistics(NamedTuple):
    """All that the update needs to know of the paths.

    Attributes:
        starts: How many began in each phase, and last in the atom.
        times: The time spent in each phase. NaN if the paths could not be drawn.
        jumps: How many went from phase i to j, with the exits on the diagonal.
    """

    starts: Int[Array, " p+1"]
    times: Float[Array, " p"]
    jumps: Int[Array, "p p"]


def average(data: Observations, function: Callable[[Array], Array] = lambda x: x) -> Array:
    """The mean of a function of the values above zero, or 0 if there are none.

    An interval counts as its middle, and a right-censored value as its bound.
    """
    sizes = jnp.where(data.censored, data.x, (data.x + data.upper) / 2)
    weights = jnp.where(sizes == 0, 0, data.weights)
    return jnp.where(weights == 0, 0, weights / weights.sum() * function(sizes)).sum()


def univariate(data: Any) -> Observations:
    """`data` as `Observations` of one variable."""
    data = as_observations(data)
    if data.x.ndim != 1:
        raise ValueError(f"`data` has shape {data.x.shape}. Pass a flat array of values.")
    return data


def records_of(data: Observations) -> Records:
    """`data` as the samplers take it. What they cannot take is refused, or NaN if it is traced."""
    records, valid, tests = _records(data)
    if not is_traced(valid) and not valid:
        for (name, demand), (passed, values) in zip(_DEMANDS, tests, strict=True):
            require(passed, values, name, f"the Gibbs sampler {demand}. {_OTHER_ROUTE}")
    return records


_DEMANDS = (
    ("left_truncation", "cannot take truncated data"),
    ("right_truncation", "cannot take truncated data"),
    ("weights", "draws one path for each unit of weight, so they must be whole numbers"),
    ("sum(weights)", "draws one path for each unit of weight, and at most 2^30"),
)
_OTHER_ROUTE = (
    "Use NumPyro's NUTS on `log_likelihood` and `unconstrain`, as the documentation of Bayesian "
    "inference shows"
)


@jax.jit
def _records(data: Observations) -> tuple[Records, Array, tuple]:
    """The records, whether they are valid, and a test and its subject for each of the demands."""
    left = jnp.zeros(()) if data.left_truncation is None else data.left_truncation
    right = jnp.array(jnp.inf) if data.right_truncation is None else data.right_truncation
    tests = (
        (left == 0, left),
        (right == jnp.inf, right),
        (data.weights == jnp.round(data.weights), data.weights),
        (data.weights.sum() <= 2**30, data.weights.sum()),
    )
    valid = jnp.stack([passed.all() for passed, _ in tests]).all()
    width = jnp.where(data.censored, 0, data.upper - data.x)
    counts = jnp.where(valid, data.weights, 1).astype(jnp.int32)
    columns = data.x + width, poisoned(data.x, valid), data.upper == data.x, width, counts
    upper, x, exact, width, counts = lax.sort(columns)
    zero = valid & exact & (upper == 0)
    zeros = counts.sum(where=zero, dtype=jnp.int32)
    records = Records(x, exact, width if data._intervals else None, counts * ~zero, zeros)
    return records, valid, tests
