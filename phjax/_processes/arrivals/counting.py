"""The probability of a count together with the last state, for counts of any size.

It is the coefficient of z^k in the generating function G, which is a mean over N points of a
circle. That passes through the saddle point, where G(z) / z^k is least on the real axis, so that a
count far in a tail keeps its digits. Chernoff's bound gives the N at which other counts no longer
alias. With large counts, G is negligible but on a short arc, and the rest is left out.

See Abate and Whitt (1992), "Numerical inversion of probability generating functions", and Bornemann
(2011), "Accuracy and stability of computing high-order derivatives of analytic functions by Cauchy
integrals".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..._core.inputs import nan_unless
from ..._core.linear import diagonal, dot, power_of_two, straight_through
from ..._core.transforms.dynamic_sum import dynamic_sum
from ..._core.transforms.primitives import materialized
from .generating_function import switching_part
from .products import Transfers
from .rates import ArrivalRates

# The points of the circle that are summed at a time, and the most that are summed in all.
_NODES = 24
_MOST_NODES = 2**22
# A radius is compared with so many on each side, of which the furthest differs by e to this power.
_PROBES = 8
_LONGEST_MOVE = 8.0
_MOST_MOVES = 200
# A move must lower the logarithm of G(z) / z^k by this much. The rest adds that share of error.
_LEAST_GAIN = 0.25


class _Circle(NamedTuple):
    """Where G is summed.

    Attributes:
        log_radius: That of the circle.
        points: The odd number N of equally spaced points.
        nodes: How many of them are needed, from the real axis upwards.
        switching: The part of G from paths that switch, on the real axis, over 2^`exponent`.
        exponent: See `Switching`.
    """

    log_radius: Float[Array, ""]
    points: Float[Array, ""]
    nodes: Float[Array, ""]
    switching: Float[Array, "s s"]
    exponent: Float[Array, ""]


def count_matrices(
    rates: ArrivalRates, counts: Float[Array, " n"], length: Float[Array, ""]
) -> Transfers:
    """P(N = counts[k], last state j | first state i) over one positive length of time.

    The counts share one circle, so those far from their middle may have a large error.
    """
    is_valid = ~jnp.isnan(counts.sum() + length + rates.D0.sum())
    counts = lax.stop_gradient(jnp.where(is_valid, counts, 0))
    circle = _circle_for(*lax.stop_gradient((rates, counts, length)))
    is_valid &= circle.nodes <= _MOST_NODES
    radius = jnp.exp(circle.log_radius)

    def over_arc(block: Array) -> Float[Array, "s s n"]:
        node = (block * _NODES + jnp.arange(_NODES, dtype=block.dtype)).astype(counts.dtype)
        angles = 2 * math.pi * node / circle.points
        z = materialized(lax.complex(radius * jnp.cos(angles), radius * jnp.sin(angles)))
        values, exponents = switching_part(rates, length, z, z)
        # Each point above the real axis stands for its mirror image too.
        weights = jnp.where(node < circle.nodes, jnp.minimum(node + 1, 2), 0) / circle.points
        weights *= power_of_two(exponents - circle.exponent)
        turns = angles[:, None] * counts[None]
        waves = jnp.concatenate([jnp.cos(turns), jnp.sin(turns)]) * jnp.tile(weights, 2)[:, None]
        return dot(jnp.concatenate([values.real, values.imag], -1), waves)

    switching = dynamic_sum(over_arc, jnp.where(is_valid, jnp.ceil(circle.nodes / _NODES), 0))
    switching = straight_through(jnp.maximum(switching, 0), switching)
    log_size = circle.exponent * math.log(2)
    staying = _poisson_terms(
        diagonal(rates.D0) * length - log_size, diagonal(rates.D1) * (length * radius), counts
    )
    matrices = switching + np.eye(len(staying), dtype=counts.dtype)[..., None] * staying[None]

    info = jnp.finfo(counts.dtype)
    # Squaring magnifies rounding by about the number of arrivals, or the logarithm of the size.
    roundings = (16 + counts.max() + jnp.abs(log_size)) * 2 * circle.nodes / circle.points
    errors = float(info.eps) * (1 + roundings) * circle.switching + float(info.tiny) ** 0.5
    return Transfers(
        matrices=nan_unless(matrices, is_valid),
        log_scales=log_size - counts * circle.log_radius,
        errors=jnp.broadcast_to(errors[..., None], matrices.shape),
    )


def _poisson_terms(
    log_factors: Float[Array, " s"], means: Float[Array, " s"], counts: Float[Array, " n"]
) -> Float[Array, "s n"]:
    """exp(log_factors) means^counts / counts!, with two derivatives also at a mean of zero."""
    k = counts[None]
    x = means[:, None]
    log_powers = k * jnp.log(jnp.where(x == 0, 1, x))
    terms = jnp.exp(log_factors[:, None] + log_powers - gammaln(k + 1))
    zero = jnp.where(x == 0, x, 0)
    at_zero = jnp.where(k == 0, 1, jnp.where(k == 1, zero, jnp.where(k == 2, zero * zero, 0)))
    return terms * jnp.where(x == 0, at_zero, 1)


def _circle_for(rates: ArrivalRates, counts: Array, length: Array) -> _Circle:
    """Move the radius downhill to near the saddle point. The last probes size the circle."""
    dtype = counts.dtype
    center = jnp.maximum((counts.min() + counts.max()) / 2, 0.5)  # Zero has no saddle point.
    ladder = np.linspace(0, 1, _PROBES, dtype=dtype)
    moves = _LONGEST_MOVE * (0.25 / _LONGEST_MOVE / (center + 1)) ** ladder
    offsets = jnp.concatenate([jnp.zeros(1, dtype), moves, -moves])
    angles = math.pi * jnp.minimum(2 / jnp.sqrt(center), 1) ** ladder
    # No entry of G on the circle exceeds the one in which the diagonal keeps only its real part.
    weights = jnp.concatenate([jnp.exp(offsets), jnp.ones_like(angles)])
    diagonal_weights = jnp.concatenate([jnp.exp(offsets), jnp.cos(angles)])

    def probe(state: tuple[_Circle, Array, Array]) -> tuple[_Circle, Array, Array]:
        before, move, done = state
        log_radius = before.log_radius + move
        radius = jnp.exp(log_radius)
        matrices, exponents = switching_part(
            rates, length, radius * weights, radius * diagonal_weights
        )
        log_sizes = (exponents - exponents[0]) * math.log(2)
        costs = (
            log_sizes[: len(offsets)]
            + _log_mantissas(rates, length, radius * weights, matrices, exponents)[: len(offsets)]
        )
        costs = jnp.nan_to_num(costs - center * offsets, nan=jnp.inf)
        best = jnp.argmin(costs)
        move = jnp.where(costs[best] < costs[0] - _LEAST_GAIN, offsets[best], 0)
        points, nodes = _sizes(_growth(matrices, log_sizes), moves, angles, counts)
        return _Circle(log_radius, points, nodes, matrices[..., 0], exponents[0]), move, done + 1

    def goes_on(state: tuple[_Circle, Array, Array]) -> Array:
        _, move, done = state
        return (done == 0) | ((move != 0) & (done < _MOST_MOVES))

    zero = jnp.zeros_like(center * length)
    guess = jnp.log(center / (rates.rate() * length))
    first = _Circle(guess, zero, zero, jnp.zeros_like(rates.D0), zero)
    return lax.while_loop(goes_on, probe, (first, zero, jnp.int32(0)))[0]


def _log_mantissas(
    rates: ArrivalRates, length: Array, z: Array, switching: Array, exponents: Array
) -> Float[Array, " probes"]:
    """The logarithm of the sum of all entries of G, over 2^`exponents`."""
    log_staying = (diagonal(rates.D0)[:, None] + diagonal(rates.D1)[:, None] * z[None]) * length
    staying = jnp.exp(jnp.minimum(log_staying - exponents[None] * math.log(2), 1))
    return jnp.log(staying.sum(0) + switching.sum((0, 1)))


def _growth(matrices: Array, log_sizes: Array) -> Float[Array, " probes"]:
    """For each probe, the largest logarithm of the ratio of an entry to that of the first probe."""
    tiny = float(jnp.finfo(matrices.dtype).tiny)
    logs = jnp.log(jnp.maximum(matrices, tiny))
    # An entry below this is covered by the floor under the errors.
    matters = matrices[..., :1] > tiny**0.5
    growth = jnp.where(matters, logs - logs[..., :1], -jnp.inf).max((0, 1)) + log_sizes
    return jnp.nan_to_num(growth, nan=jnp.inf, posinf=jnp.inf, neginf=-jnp.inf)


def _sizes(growth: Array, moves: Array, angles: Array, counts: Array) -> tuple[Array, Array]:
    """The `points` and the `nodes` of a `_Circle`, from the `_growth` at the probes."""
    negligible = -math.log(jnp.finfo(counts.dtype).eps)
    outwards, inwards, around = growth[1:].reshape(3, _PROBES)
    highest = ((outwards + negligible) / moves).min()
    lowest = jnp.maximum((-(inwards + negligible) / moves).max(), -1)
    reach = jnp.maximum(jnp.maximum(highest - counts.min(), counts.max() - lowest), 1)
    half = jnp.ceil(reach / 2)
    arc = jnp.where(around < -negligible, angles, math.pi).min()
    return 2 * half + 1, 1 + jnp.minimum(jnp.ceil(arc / math.pi * (half + 0.5)), half)
