"""Ruin within a finite horizon, from the Laplace transform of the time of ruin.

E exp(-s tau) is the probability of ruin when time is killed at rate s, which the ladder gives for
complex s too. The transform is inverted by the Fourier series of Abate and Whitt, summed by Euler's
binomial averages, with as many terms as the case needs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._batching import over_batch
from .._calls import each
from .._expm import Chain, flow
from .._inputs import is_traced, poisoned
from .._linear import dot, in_value
from .._loops import in_blocks, repeat
from .fluid import Fluid, FluidModel, find_ladder

_BLOCK = 2**12
_STRIDE = 8
_MOST_STRIDES = 1024
_ORDER = 15

# Row i averages the partial sums i to i + _ORDER with binomial weights.
_BINOMIAL = [math.comb(_ORDER, k) / 2**_ORDER for k in range(_ORDER + 1)]
_AVERAGES = np.array([np.pad(_BINOMIAL, (i, _STRIDE - i)) for i in range(_STRIDE + 1)])


class _Series(NamedTuple):
    latest_sums: Float[Array, "window k"]
    drift: Float[Array, " k"]


def ruin_by(
    model: FluidModel,
    capital: Array,
    horizon: Array,
    ultimate: Callable,
    invert: Callable,
    work: int,
) -> Array:
    """P(ruin by `horizon`) for every model, at every pair of the two broadcast arguments.

    `invert(member, capitals, horizon)` finds it for finite arguments that are not negative, and
    takes as much room as `work` points.
    """
    # Unless a horizon is infinite, ultimate ruin is only a bound, and its derivative goes unused.
    finite = not is_traced(horizon) and np.isfinite(horizon).all()
    arguments = lax.stop_gradient((model, capital)) if finite else (model, capital)
    return _ruin_by(model, capital, horizon, each(ultimate, *arguments, work=work), invert, work)


@partial(jax.jit, static_argnames=("invert", "work"))
def _ruin_by(
    model: FluidModel, capital: Array, horizon: Array, ever: Array, invert: Callable, work: int
) -> Array:
    shape = jnp.broadcast_shapes(capital.shape, horizon.shape)
    sizes = (1,) * (len(shape) - horizon.ndim) + horizon.shape
    # Capitals that share a horizon share its ladders, so they go in one row.
    order = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
    row = math.prod(size for size, own in zip(shape, sizes, strict=True) if own == 1)
    capitals = jnp.broadcast_to(capital, shape).transpose(order)
    rows = capitals.reshape(horizon.size, row)

    def at_points(member: FluidModel) -> Array:
        values = _by_rows(partial(invert, member), rows, horizon.ravel(), work)
        return values.reshape(capitals.shape).transpose(np.argsort(order).tolist())

    values = over_batch(at_points, model.batch_shape, model, points=_STRIDE * (rows.size + work))
    ever = ever.reshape(model.batch_shape + (1,) * (len(shape) - capital.ndim) + capital.shape)
    values = in_value(jnp.clip(values, 0, ever), values)
    capital, horizon = (lax.broadcast_to_rank(x, values.ndim) for x in (capital, horizon))
    values = jnp.where(capital < 0, 1, jnp.where(capital == jnp.inf, 0, values))
    values = jnp.where(horizon < 0, 0, jnp.where(horizon == jnp.inf, ever, values))
    return poisoned(values, ~jnp.isnan(ever) & ~jnp.isnan(horizon))


def _by_rows(
    invert: Callable, capitals: Float[Array, "h k"], horizons: Float[Array, " h"], work: int
) -> Float[Array, "h k"]:
    """Arguments that are negative or infinite count as zero."""
    if capitals.size == 0:
        return capitals

    def row(capitals: Array, horizon: Array) -> Array:
        return in_blocks(lambda part: invert(part, horizon), (capitals,), _BLOCK)

    finite = [jnp.where((x >= 0) & (x < jnp.inf), x, 0) for x in (capitals, horizons)]
    size = max(_BLOCK // (capitals.shape[1] + 16 + work), 1)
    return in_blocks(jax.vmap(row), tuple(finite), size)


def invert(model: FluidModel, capitals: Float[Array, " k"], horizon: Float[Array, ""]) -> Array:
    """P(ruin by `horizon`), for finite non-negative arguments. NaN where it does not converge."""
    fluid = model._fluid()
    eps = float(jnp.finfo(capitals.dtype).eps)
    # The series is off by exp(-damping), and magnifies rounding by exp(damping / 2).
    damping = -0.6 * math.log(eps)
    tolerance = 1e-7 if capitals.dtype == jnp.float64 else 1e-3
    averages = _AVERAGES.astype(capitals.dtype)
    time = in_value(jnp.maximum(horizon, eps * _shortest_time(fluid)), horizon)

    def term(k: Array) -> Array:
        point = lax.complex(jnp.full_like(time, damping / 2), math.pi * k.astype(time.dtype))
        ladder = find_ladder(fluid, point / time.astype(point.dtype))
        transform = _real_survival(ladder._replace(starts=ladder.starts / point), capitals)
        weight = jnp.where(k == 0, 0.5, 1 - 2 * (k % 2).astype(time.dtype))
        return weight * math.exp(damping / 2) * transform

    # A chain of j phases can beat about j times before its rhythm blurs. The terms then die away
    # and come back near the 2j-th, so a lull before that proves nothing.
    fewest = 2 * len(fluid.start) + _ORDER

    def extend(stride: Array, series: _Series) -> tuple[_Series, Array]:
        terms = jax.vmap(term)(stride * _STRIDE + jnp.arange(_STRIDE, dtype=jnp.int32))
        sums = series.latest_sums
        sums = jnp.vstack([sums[_STRIDE:], sums[-1:] + dot(running, terms)])
        # As if the estimate went on moving this fast for as many terms again.
        drift = lax.stop_gradient(jnp.ptp(dot(averages, sums), axis=0))
        drift = jnp.where(
            (stride + 1) * _STRIDE < fewest, 1, drift * (stride + 1).astype(drift.dtype)
        )
        return _Series(sums, drift), (drift > tolerance).any()

    running = np.tri(_STRIDE, dtype=capitals.dtype)
    window = jnp.zeros((averages.shape[1], len(capitals)), capitals.dtype)
    sums, drift = repeat(extend, _Series(window, window[0]), _MOST_STRIDES)
    estimate = jnp.where(drift > tolerance, jnp.nan, dot(averages[-1], sums))
    # Only a wait of length zero can ruin at once.
    too_soon = (horizon == 0) & (fluid.start[len(fluid.premiums) :].sum() == 0)
    return in_value(jnp.where(too_soon, 0, estimate), estimate)


def _real_survival(ladder: Chain, x: Array) -> Array:
    """The real part of pi exp(Ux) e for a complex ladder, from real chains of twice the size.

    Their entries have both signs, so this is right in absolute terms only.
    """
    pi, U, exits = ladder.pi, ladder.jumps, ladder.exits
    doubled = Chain(
        jnp.pad(jnp.concatenate([pi.real, pi.imag]), (0, 1)),
        jnp.block([[U.real, U.imag], [-U.imag, U.real]]),
        jnp.concatenate([exits.real + exits.imag, exits.real - exits.imag]),
    )
    real_part = (jnp.arange(len(doubled.starts)) < len(pi)).astype(x.dtype)
    return flow(doubled, real_part[None], x, log=False).values


def _shortest_time(fluid: Fluid) -> Array:
    """The time scale of the fastest thing that happens."""
    earning = fluid.premiums.max() * jnp.max(-fluid.descent)
    fastest = earning + jnp.abs(fluid.switches).max() + fluid.claims.max()
    return 1 / jnp.where(fastest == 0, 1, fastest)
