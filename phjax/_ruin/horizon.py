"""Ruin within a finite horizon, from the Laplace transform of the time of ruin.

E exp(-s tau) is the probability of ruin when time is killed at rate s, which the ladder gives for
complex s too. The transform is inverted by a Fourier series, summed by Euler's binomial averages
with as many terms as the case needs. See Abate and Whitt (1995), "Numerical inversion of Laplace
transforms of probability distributions".
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.batching import over_batch
from .._core.calls import effort_for, evaluate
from .._core.inputs import is_traced, nan_unless
from .._core.linear import dot, safe_log, straight_through
from .._core.programs import Effort, program, program_with_lazy_fallback, rehearsing
from .._core.transforms.loops import bounded_while, in_blocks
from .._distributions.inverse import inverse_of_tail
from .._expm import Chain, expectation_at
from .fluid import Fluid, FluidModel, ladder_chain

# So many capitals are worked on at once, which bounds the memory.
_BLOCK = 2**12
# The series grows by so many terms at a time, whose ladders are found side by side.
_STRIDE = 8
# Eight thousand terms resolve a time of ruin that is fixed to within a thousandth.
_MOST_STRIDES = 1024
# The order of Euler's average. It makes an alternating series converge in about 30 terms.
_ORDER = 15

# Row i averages the partial sums i to i + _ORDER with binomial weights.
_BINOMIAL = [math.comb(_ORDER, k) / 2**_ORDER for k in range(_ORDER + 1)]
_AVERAGES = np.array([np.pad(_BINOMIAL, (i, _STRIDE - i)) for i in range(_STRIDE + 1)])


class _Series(NamedTuple):
    """The last partial sums at k capitals, and how far their average may still move."""

    latest_sums: Float[Array, "window k"]
    drift: Float[Array, " k"]


def ruin_within_horizons(
    model: FluidModel,
    capital: Array,
    horizon: Array,
    ultimate: Callable,
    formula: Callable,
    work: int,
) -> Array:
    """P(ruin by `horizon`) for every model, at every pair of the two broadcast arguments.

    `formula(member, capitals, horizon)` finds it for finite arguments that are not negative, and
    takes as much room as `work` points.
    """
    # Unless a horizon is infinite, ultimate ruin is only a bound, and its derivative goes unused.
    finite = not is_traced(horizon) and np.isfinite(horizon).all()
    arguments = lax.stop_gradient((model, capital)) if finite else (model, capital)
    bound = partial(evaluate, ultimate, *arguments, work=work, many_steps=work > 0, log=False)
    effort = _effort(model, work, capital, horizon)
    with rehearsing(bound) if effort is Effort.NONE else nullcontext():  # It is then brief.
        values = _over_pairs(model, capital, horizon, formula, work, effort=effort)
    return _with_edges(values, capital, horizon, bound())


def capital_within_horizons(
    model: FluidModel,
    probability: Array,
    horizon: Array,
    ultimate: Callable,
    formula: Callable,
    work: int,
    least: float,
) -> Array:
    """The least capital at which `formula` gives at most this probability of ruin by `horizon`.

    Below the `least` probability, the error of the formula would leave it no digits, and it is NaN.
    """
    effort = _effort(model, work, probability, horizon)
    inverse = _Inverse(formula, least)
    capital = _over_pairs(model, probability, horizon, inverse, work, effort=effort)
    rank = capital.ndim
    if is_traced(horizon) or np.isinf(horizon).any():
        targets, horizons = jnp.broadcast_arrays(probability, horizon)
        target = jnp.where(horizons == jnp.inf, targets, 1)
        endless = evaluate(ultimate, model, target, work=work, many_steps=work > 0)
        capital = jnp.where(lax.broadcast_to_rank(horizon, rank) == jnp.inf, endless, capital)
    is_known = [lax.broadcast_to_rank(~jnp.isnan(x), rank) for x in (probability, horizon)]
    return nan_unless(capital, is_known[0] & is_known[1])


def _effort(model: FluidModel, work: int, points: Array, horizon: Array) -> Effort:
    pairs = points.size if work else math.prod(np.broadcast_shapes(points.shape, horizon.shape))
    return effort_for(model, work * horizon.size, pairs, many_steps=work > 0)


class _Inverse(NamedTuple):
    """The capital at which ruin within a horizon has each probability. It is hashable."""

    formula: Callable
    least: float

    def __call__(self, model: FluidModel, probability: Array, horizon: Array) -> Array:
        eps = float(jnp.finfo(probability.dtype).eps)
        at_zero = self.formula(model, jnp.zeros(1, probability.dtype), horizon)[0]
        least = self.least if probability.dtype == jnp.float64 else 0.02
        is_within_reach = (probability >= least) | (probability == 0) | (probability >= at_zero)

        def log_ruin(capital: Array) -> tuple[Array, Array]:
            values = self.formula(model, capital, horizon)
            is_known = ~jnp.isnan(values)
            # A capital at which the series fails is most often far too large.
            return safe_log(jnp.where(values > eps, values, eps)), is_known

        target = jnp.where(is_within_reach, probability, 1)
        guess = 4 * model.claims._typical_size
        capital = inverse_of_tail(log_ruin, target, at_zero, 0 * at_zero, guess, eps**0.45)
        return nan_unless(capital, is_within_reach)


@partial(program_with_lazy_fallback, static=("formula", "work"))
def _over_pairs(
    model: FluidModel, capital: Array, horizon: Array, formula: Callable, work: int
) -> Array:
    """`formula` for every model at every pair. Its first argument need not be a capital."""
    shape = jnp.broadcast_shapes(capital.shape, horizon.shape)
    sizes = (1,) * (len(shape) - horizon.ndim) + horizon.shape
    # Capitals that share a horizon share its ladders, so they go in one row.
    order = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
    row = math.prod(size for size, own in zip(shape, sizes, strict=True) if own == 1)
    capitals = jnp.broadcast_to(capital, shape).transpose(order)
    rows = capitals.reshape(horizon.size, row)

    def at_points(member: FluidModel) -> Array:
        values = _by_rows(partial(formula, member), rows, horizon.ravel(), work)
        return values.reshape(capitals.shape).transpose(np.argsort(order).tolist())

    return over_batch(at_points, model.batch_shape, model, points=_STRIDE * (rows.size + work))


@program
def _with_edges(values: Array, capital: Array, horizon: Array, ultimate_ruin: Array) -> Array:
    """Ruin within a horizon, held below ultimate ruin, and right for any arguments."""
    batch_rank = ultimate_ruin.ndim - capital.ndim
    added = range(batch_rank, values.ndim - capital.ndim)
    ultimate_ruin = jnp.expand_dims(ultimate_ruin, added)
    values = straight_through(jnp.clip(values, 0, ultimate_ruin), values)
    capital, horizon = (lax.broadcast_to_rank(x, values.ndim) for x in (capital, horizon))
    values = jnp.where(capital < 0, 1, jnp.where(capital == jnp.inf, 0, values))
    values = jnp.where(horizon < 0, 0, jnp.where(horizon == jnp.inf, ultimate_ruin, values))
    return nan_unless(values, ~jnp.isnan(ultimate_ruin) & ~jnp.isnan(horizon))


def _by_rows(
    formula: Callable, capitals: Float[Array, "h k"], horizons: Float[Array, " h"], work: int
) -> Float[Array, "h k"]:
    """Arguments that are negative or infinite count as zero."""
    if capitals.size == 0:
        return capitals

    def row(capitals: Array, horizon: Array) -> Array:
        return in_blocks(lambda part: formula(part, horizon), (capitals,), _BLOCK)

    finite = [jnp.where((x >= 0) & (x < jnp.inf), x, 0) for x in (capitals, horizons)]
    size = max(_BLOCK // (capitals.shape[1] + 16 + work), 1)
    return in_blocks(jax.vmap(row), tuple(finite), size)


def ruin_within(
    model: FluidModel, capitals: Float[Array, " k"], horizon: Float[Array, ""]
) -> Array:
    """P(ruin by `horizon`), for finite non-negative arguments. NaN where it does not converge."""
    fluid = model._fluid()
    eps = float(jnp.finfo(capitals.dtype).eps)
    # The series is off by exp(-damping), and magnifies rounding by exp(damping / 2).
    damping = -0.6 * math.log(eps)
    # In float64, a tenth of the promised error.
    tolerance = 1e-7 if capitals.dtype == jnp.float64 else 1e-3
    averages = _AVERAGES.astype(capitals.dtype)
    time = straight_through(jnp.maximum(horizon, eps * _shortest_time(fluid)), horizon)

    def term(k: Array) -> Array:
        point = lax.complex(jnp.full_like(time, damping / 2), math.pi * k.astype(time.dtype))
        ladder = ladder_chain(fluid, point / time.astype(point.dtype))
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
    sums, drift = bounded_while(extend, _Series(window, window[0]), _MOST_STRIDES)
    estimate = jnp.where(drift > tolerance, jnp.nan, dot(averages[-1], sums))
    # Only a wait of length zero can ruin at once.
    too_soon = (horizon == 0) & (fluid.start[len(fluid.premiums) :].sum() == 0)
    return straight_through(jnp.where(too_soon, 0, estimate), estimate)


def _real_survival(ladder: Chain, x: Array) -> Array:
    """The real part of pi exp(Ux) e for a complex ladder, from real chains of twice the size.

    Their entries have both signs, so this is right in absolute terms only.
    """
    pi = ladder.pi
    U = ladder.jumps
    exits = ladder.exits
    doubled = Chain(
        jnp.pad(jnp.concatenate([pi.real, pi.imag]), (0, 1)),
        jnp.block([[U.real, U.imag], [-U.imag, U.real]]),
        jnp.concatenate([exits.real + exits.imag, exits.real - exits.imag]),
    )
    real_part = (jnp.arange(len(doubled.starts)) < len(pi)).astype(x.dtype)
    return expectation_at(doubled, real_part[None], x)


def _shortest_time(fluid: Fluid) -> Array:
    """The time scale of the fastest thing that happens."""
    earning = fluid.premiums.max() * jnp.max(-fluid.descent)
    fastest = earning + jnp.abs(fluid.switches).max() + fluid.claims.max()
    return 1 / jnp.where(fastest == 0, 1, fastest)
