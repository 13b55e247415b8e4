"""The mathematics of `PhaseType`, for one model and a flat array of points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._calls import Outcome
from .._expm import DENSITY, SURVIVAL, Chain, flow, state_at
from .._inputs import poisoned
from .._linear import dot, occupation, ratio, reachable, rounding
from .._loops import in_blocks
from .absorbing import Absorbing
from .events import ends


def sojourns(model: Absorbing) -> Array:
    """(-T)^-1, or (I - P)^-1: the expected time in phase j, from phase i."""
    return occupation(model._matrix, model._exits)[0]


def entered(chain: Chain) -> Array:
    """The phases that can be reached."""
    return reachable(chain.pi != 0, chain.jumps > 0)


def decay_rate(chain: Chain) -> Array:
    """The limit of the hazard rate, by inverse iteration."""
    times = occupation(chain.jumps, chain.exits)[0]

    def slowest(kept: Array) -> Array:
        def square(power: Array, _: None) -> tuple[Array, None]:
            power = ratio(power, jnp.where(power.sum() > 0, power.sum(), 1))
            return dot(power, power), None

        some = jnp.where(kept, times, 0)
        shares = lax.scan(square, some, length=64)[0].sum(0)
        time = dot(shares, some).sum()
        return ratio(shares.sum(), jnp.where(time == 0, 1, time))

    # The rate is that of a class of phases that can be entered and all lead to each other. The
    # whole matrix has all the derivatives, unless it has a slower class or a long row of equals.
    classes = (times != 0) & (times.T != 0) & entered(chain)[None]
    own, overall = jax.vmap(slowest)(classes[None] | jnp.array([False, True])[:, None, None])
    return jnp.where(jnp.abs(overall - own) <= rounding(10**4, own.dtype) * own, overall, own)


def function(model: Absorbing, x: Array, end: Any, log: Any, careful: bool) -> Outcome:
    """The density or either tail, as `end` says, or its logarithm."""
    chain = model._chain
    values, lost = flow(chain, ends(chain.exits)[end][None], x, log=log, careful=careful)
    zero, one = jnp.where(log, jnp.array([-jnp.inf, 0], x.dtype), jnp.array([0, 1], x.dtype))
    values = at_most(values, jnp.where(end == DENSITY, jnp.inf, one))
    below = poisoned(jnp.where(end == SURVIVAL, one, zero), chain.is_valid)
    return Outcome(jnp.where(x < 0, below, values), lost)


def phase_at(model: Absorbing, x: Array, careful: bool) -> Outcome:
    """The law of the phase at x >= 0 given survival, which settles long before infinity."""
    longest = jnp.where(entered(model._chain), lax.stop_gradient(sojourns(model)).sum(-1), 0).max()
    settled = longest * 2.0 ** (0.85 * jnp.finfo(x.dtype).nmant)
    return state_at(model._chain, jnp.where(x > settled, settled, x), careful)


def hazard(model: Absorbing, x: Array, careful: bool) -> Outcome:
    laws, lost = phase_at(model, jnp.where(x < 0, 0, x), careful)
    return Outcome(jnp.where((x < 0) & model._chain.is_valid, 0, dot(laws, model._exits)), lost)


def moment(model: Absorbing, k: int) -> Array:
    U = sojourns(model)
    if k == 0:
        return poisoned(jnp.ones((), U.dtype), jnp.isfinite(U).all())
    orders = jnp.arange(1, k + 1, dtype=U.dtype)
    return lax.scan(lambda row, order: (order * dot(row, U), None), model.pi, orders)[0].sum()


def tail_index(model: Absorbing) -> Array:
    return jnp.where(model._chain.is_valid, jnp.inf, jnp.nan).astype(model.pi.dtype)


def variance(model: Absorbing) -> Array:
    return moment(model, 2) - moment(model, 1) ** 2


def converges(chain: Chain, shift: Array) -> Array:
    """Whether exp((T + diag(shift)) x) has a finite integral."""
    return (occupation(*lax.stop_gradient((chain.jumps, chain.exits - shift)))[1] > 0).all()


def mgf(model: Absorbing, s: Array) -> Array:
    chain, exits = model._chain, model._exits
    used = entered(chain)

    def transform(s: Array) -> Array:
        finite = jnp.where(jnp.isinf(s), 0, s)
        # A slow phase that is never entered has no pole to contribute.
        everywhere, where_entered = jax.vmap(converges, (None, 0))(
            chain, jnp.where(used[None] | jnp.array([[True], [False]]), finite, 0)
        )
        shift = jnp.where((used | everywhere) & where_entered, finite, 0)
        value = dot(dot(model.pi, occupation(model._matrix, exits - shift)[0]), exits)
        diverges = (~where_entered | (s == jnp.inf)) & used.any()
        value = jnp.where(diverges, jnp.inf, jnp.where(s == -jnp.inf, 0, value))
        return poisoned(model.atom + value, ~jnp.isnan(s + exits.sum()))

    return in_blocks(jax.vmap(transform), (s,), max(2**18 // model.phases**2, 1))


def laplace(model: Absorbing, s: Array) -> Array:
    return mgf(model, -s)


def stop_loss(model: Absorbing, d: Array) -> Array:
    remaining = jnp.pad(sojourns(model).sum(-1), (0, 1))
    return flow(model._chain, remaining[None], d, log=False).values - jnp.where(d < 0, d, 0)


def limited_mean(model: Absorbing, limit: Array) -> Array:
    """The chance of a rare mark before the limit, over its rate. Nothing is subtracted."""
    chain, times = model._chain, sojourns(model).sum(-1)
    longest = lax.stop_gradient(times.max())
    rate = float(jnp.finfo(limit.dtype).eps) ** 1.25 / longest
    marking = chain.marked(jnp.full_like(chain.exits, rate))
    inside = jnp.where(limit == jnp.inf, 0, limit)
    values = flow(marking, ends(marking.exits)[-1:], inside, log=False).values / rate
    return jnp.where(
        limit == jnp.inf, dot(model.pi, times), values + jnp.where(limit < 0, limit, 0)
    )


def excess(model: Absorbing, d: Array, careful: bool) -> Outcome:
    laws, lost = phase_at(model, d, careful)
    return Outcome(model._of(started(model._chain, laws)), lost)


def equilibrium(model: Absorbing) -> Absorbing:
    return model._of(started(model._chain, dot(model.pi, sojourns(model))))


def scale(model: Absorbing, factor: Array) -> Absorbing:
    starts, jumps, exits = model._chain
    return model._of(jax.vmap(lambda by: Chain(starts, jumps / by, exits / by))(factor))


def started(chain: Chain, weights: Array) -> Chain:
    """One chain with no atom for each row of `weights` over the phases."""
    batch = weights.shape[:-1]
    starts = jnp.pad(normalised(weights), [(0, 0)] * len(batch) + [(0, 1)])
    return Chain(starts, *(jnp.broadcast_to(part, batch + part.shape) for part in chain[1:]))


def at_most(values: Array, bound: Any) -> Array:
    """Values that can pass a bound only by rounding, held to it. Derivatives are untouched."""
    return values - lax.stop_gradient(jnp.maximum(values - bound, 0))


def normalised(weights: Array) -> Array:
    """Weights divided by their sum along the last axis."""
    return ratio(weights, weights.sum(-1, keepdims=True))
