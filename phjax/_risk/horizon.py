"""Ruin within a finite horizon, from the Laplace transform of the time of ruin.

E exp(-s tau) is the probability of ruin when time is killed at rate s, which the ladder gives for
complex s too. The transform is inverted by the Fourier series of Abate and Whitt, summed by Euler's
binomial averages, with as many terms as the case needs.
"""

import math
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._expm.oscillating import oscillating_survival
from .._linear import dot, in_value
from .fluid import Fluid, find_ladder

_STRIDE = 8
_MOST_STRIDES = 1024
_ORDER = 15

# Row i averages the partial sums i to i + _ORDER with binomial weights.
_BINOMIAL = [math.comb(_ORDER, k) / 2**_ORDER for k in range(_ORDER + 1)]
_AVERAGES = np.array([np.pad(_BINOMIAL, (i, _STRIDE - i)) for i in range(_STRIDE + 1)])


class _Series(NamedTuple):
    terms: Int[Array, ""]
    latest_sums: Float[Array, "window k"]
    unsettled: Bool[Array, " k"]


def ruin_within(
    fluid: Fluid, capitals: Float[Array, " k"], horizon: Float[Array, ""]
) -> Float[Array, " k"]:
    """P(ruin by `horizon`), for finite non-negative arguments. NaN where it does not converge."""
    eps = float(jnp.finfo(capitals.dtype).eps)
    # The series is off by exp(-damping), and magnifies rounding by exp(damping / 2).
    damping = -0.6 * math.log(eps)
    tolerance = 1e-7 if capitals.dtype == jnp.float64 else 1e-3
    averages = _AVERAGES.astype(capitals.dtype)
    time = in_value(jnp.maximum(horizon, eps * _shortest_time(fluid)), horizon)

    def term(k: Array) -> Array:
        point = lax.complex(jnp.full_like(time, damping / 2), math.pi * k.astype(time.dtype))
        ladder = find_ladder(fluid, point / time)
        Q = jnp.pad(jnp.hstack([ladder.U, ladder.exits[:, None]]), ((0, 1), (0, 0)))
        transform = oscillating_survival(ladder.start, Q, capitals)
        weight = jnp.where(k == 0, 0.5, 1 - 2 * (k % 2)).astype(time.dtype)
        return weight * math.exp(damping / 2) * (transform / point).real

    # A chain of j phases can beat about j times before its rhythm blurs. The terms then die away
    # and come back near the 2j-th, so a lull before that proves nothing.
    fewest = 2 * len(fluid.start) + _ORDER

    def extend(series: _Series) -> _Series:
        terms = jax.vmap(term)(series.terms + jnp.arange(_STRIDE, dtype=jnp.int32))
        sums = series.latest_sums
        sums = jnp.vstack([sums[_STRIDE:], sums[-1] + jnp.cumsum(terms, axis=0)])
        count = series.terms + _STRIDE
        # As if the estimate went on moving this fast for as many terms again.
        drift = jnp.ptp(dot(averages, sums), axis=0) * (count // _STRIDE)
        return _Series(count, sums, (drift > tolerance) | (count < fewest))

    window = jnp.zeros((averages.shape[1], len(capitals)), capitals.dtype)
    series = eqxi.while_loop(
        lambda series: series.unsettled.any(),
        extend,
        _Series(jnp.int32(0), window, jnp.ones(len(capitals), bool)),
        max_steps=_MOST_STRIDES,
        kind="bounded",
        base=32,
    )
    estimate = jnp.where(series.unsettled, jnp.nan, dot(averages[-1], series.latest_sums))
    # Only a wait of length zero can ruin at once.
    too_soon = (horizon == 0) & (fluid.start[len(fluid.premiums) :].sum() == 0)
    return in_value(jnp.where(too_soon, 0, estimate), estimate)


def _shortest_time(fluid: Fluid) -> Array:
    """The time scale of the fastest thing that happens."""
    earning = fluid.premiums.max() * jnp.max(-fluid.descent)
    return 1 / (earning + fluid.switches.max() + fluid.claims.max())
