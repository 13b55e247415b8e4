"""The correlations, counts and draws of one arrival process, at flat arrays of points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.inputs import nan_unless
from ..._core.linear import (
    binary_exponent,
    dot,
    normalised,
    occupation_times,
    power_of_two,
)
from ..._core.transforms.loops import bounded_while, in_blocks
from ..._distributions import PhaseType
from ..._distributions.chains.quantiles import inverse
from ..._distributions.chains.simulation import choose
from ..._distributions.core import uniform_levels
from ..._expm import phase_distribution_at
from .generating_function import HALVINGS, MOST_SQUARINGS, SERIES_TERMS
from .likelihood import count_probabilities
from .rates import ArrivalRates

# The numbers in the largest array of the points that are worked on at once.
_BLOCK = 2**17


def autocorrelation(rates: ArrivalRates, lags: Array) -> Array:
    """The correlation of two gaps that are so many apart.

    With U = (-D0)^-1, the states after arrivals are a chain P = U D1 with a stationary law phi. The
    covariance is phi U (P - e phi)^lag U e, in which a small one does not cancel.
    """
    phi = rates.after_arrival()
    U, _ = occupation_times(rates.D0, rates.D1.sum(-1))
    deviation = dot(U, rates.D1) - phi[None]
    U = U / dot(phi, U.sum(-1))  # in mean gaps
    ahead = U.sum(-1) - 1
    behind = dot(phi, U) - phi
    variance = 1 + 2 * dot(behind, ahead)
    steps = lax.stop_gradient(jnp.where(jnp.isfinite(lags), jnp.abs(lags), 0))

    def apply_digit(k: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        rows, square = state
        shifted = steps * power_of_two(-1 - k.astype(steps.dtype))
        rows = jnp.where((shifted % 1 >= 0.5)[:, None], dot(rows, square), rows)
        return (rows, dot(square, square)), (shifted >= 1).any()

    rows = jnp.broadcast_to(behind, (len(lags), len(phi)))
    rows, _ = bounded_while(apply_digit, (rows, deviation), MOST_SQUARINGS)
    values = jnp.where(lags == 0, 1, dot(rows, ahead) / variance)
    return nan_unless(jnp.where(jnp.isinf(lags), 0, values), ~jnp.isnan(lags + variance))


def count_pmf(rates: ArrivalRates, k: Array, length: Array) -> Array:
    """The probability of k arrivals in a period that starts at a typical time."""
    k = lax.stop_gradient(k)
    is_count = (k >= 0) & (k < jnp.inf) & (k == jnp.floor(k))
    is_inside = is_count & (length > 0) & (length < jnp.inf)
    rate = rates.rate()
    harmless = 1 / lax.stop_gradient(rate)
    values = count_probabilities(
        rates, jnp.where(is_inside, k, 0), jnp.where(is_inside, length, harmless)
    )
    # The first term of the series in the length gives the derivative at zero.
    expected = rate * jnp.where(length == 0, length, 0)
    at_once = jnp.where(k == 0, 1 - expected, jnp.where(k == 1, expected, 0))
    values = jnp.where(is_inside, values, jnp.where(length == 0, at_once, 0))
    return nan_unless(values, ~jnp.isnan(k + rate) & (length >= 0))


def count_variance(rates: ArrivalRates, length: Array) -> Array:
    """rate t + 2 theta D1 (the integral over u < t of (t - u) exp(Qu)) (D1 e - rate e).

    Here Q = D0 + D1 has the stationary law theta. The closed form of the integral cancels unless t
    is long, so it is built up by doubling t.
    """
    theta = rates.at_typical_time()
    rate = dot(theta, rates.D1.sum(-1))
    excess = rates.D1.sum(-1) / rate - 1
    after = dot(theta, rates.D1) / rate - theta
    Q = rates.generator()

    def at(t: Array) -> Array:
        mean = rate * t
        return mean * (1 + 2 * mean * dot(after, _mean_of_integral(Q * t, theta, excess)))

    finite = jnp.where(length < jnp.inf, length, 0)
    values = in_blocks(jax.vmap(at), (finite,), max(_BLOCK // Q.size, 1))
    return nan_unless(jnp.where(length == jnp.inf, jnp.inf, values), length + 0 * rate >= 0)


def _mean_of_integral(Q: Array, theta: Array, v: Array) -> Array:
    """The integral over u < 1 of (1 - u) exp(Qu) v, for a vector with theta v = 0."""
    transitions = lax.stop_gradient(jnp.abs(Q).max())
    squarings = binary_exponent(jnp.where(transitions < jnp.inf, transitions, 0) + len(v))
    squarings += 2 + HALVINGS
    short = Q * power_of_two(-squarings)
    identity = jnp.eye(len(v), dtype=v.dtype)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + dot(short, total) / k, None

    # The series of (e^x - 1 - x) / x^2 gives those of (e^x - 1) / x and of e^x.
    orders = jnp.asarray(np.arange(SERIES_TERMS + 2, 2, -1), v.dtype)
    second = lax.scan(horner, identity + 0 * short, orders)[0] / 2
    first = identity + dot(short, second)

    def double(k: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        E, once, twice = state
        twice = (twice + once + dot(E, twice)) / 4
        once = (once + dot(E, once)) / 2
        # Rounding along the stationary law would never decay.
        state = normalised(dot(E, E)), once - dot(theta, once), twice - dot(theta, twice)
        return state, (k + 1).astype(v.dtype) < squarings

    start: tuple[Array, ...] = identity + dot(short, first), dot(first, v), dot(second, v)
    return bounded_while(double, start, MOST_SQUARINGS)[-1]


def successive_gaps(rates: ArrivalRates, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """Gaps from just after a typical arrival.

    Each step draws a gap and the next state from every state, by inversion, so stiff rates cost no
    more than others. A walk through those then picks the ones that happen.
    """
    states = len(rates.D0)
    dtype = rates.D0.dtype
    first_key, key = jax.random.split(key)

    def from_state(start: Array, levels: Float[Array, "n 2"]) -> tuple[Array, Array]:
        chain = rates.gap_from(start)
        gaps = inverse(PhaseType._from_chain(chain), levels[:, 0], of_sf=False)
        weights = dot(phase_distribution_at(chain, gaps), rates.D1)
        return gaps, choose(levels[:, 1], weights, jnp.arange(len(gaps)))

    def from_all(levels: Array) -> tuple[Array, Array]:
        return jax.vmap(from_state, (0, None), 1)(jnp.eye(states, dtype=dtype), levels)

    def walk(state: Array, options: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, following = options
        return following[state], gaps[state]

    levels = uniform_levels(key, (count, 2), dtype)
    options = in_blocks(from_all, (levels,), max(_BLOCK // states**2, 1))
    level = uniform_levels(first_key, (1,), dtype)
    [first] = choose(level, rates.after_arrival()[None], jnp.zeros(1, jnp.int32))
    return lax.scan(walk, first, options)[1]
