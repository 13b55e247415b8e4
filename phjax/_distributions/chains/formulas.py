"""The mathematics of a continuous chain, for one law and a flat array of points.

The formulas are in Bladt and Nielsen (2017), "Matrix-Exponential Distributions in Applied
Probability", chapter 3.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from ..._core.linear import (
    at_most,
    dot,
    normalised,
    occupation_times,
    reachable,
    rounding_error,
    safe_divide,
)
from ..._core.transforms.loops import in_blocks
from ..._expm import ABSORBED, DENSITY, SURVIVAL, Chain, expectation_at, phase_distribution_at
from .chain_law import ChainLaw
from .events import reward_vectors

# A power of 2^64 parts any two eigenvalues that floating point can tell apart.
_SQUARINGS = 64
# The matrices of the points of one block of `mgf` hold so many numbers together.
_MGF_BLOCK = 2**18


def green_matrix(law: ChainLaw) -> Float[Array, "p p"]:
    """(-T)^-1, or (I - P)^-1: the expected time in phase j, from phase i."""
    return occupation_times(law._matrix, law._exits)[0]


def reachable_phases(chain: Chain) -> Bool[Array, " p"]:
    """The phases that some path enters."""
    return reachable(chain.pi != 0, chain.jumps > 0)


def decay_rate(chain: Chain) -> Float[Array, ""]:
    """The rate at which the survival function decays in the end, by inverse iteration."""
    times = occupation_times(chain.jumps, chain.exits)[0]

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = safe_divide(power, jnp.where(power.sum() > 0, power.sum(), 1))
        return dot(power, power), None

    def slowest_within(is_kept: Array) -> Array:
        kept = jnp.where(is_kept, times, 0)
        eigenvector = lax.scan(square, kept, length=_SQUARINGS)[0].sum(0)
        image = dot(eigenvector, kept).sum()
        return safe_divide(eigenvector.sum(), jnp.where(image == 0, 1, image))

    # The rate is that of a class of phases that can be entered and all lead to each other. The
    # whole matrix has all the derivatives, unless it has a slower class or a long row of equals.
    in_classes = (times != 0) & (times.T != 0) & reachable_phases(chain)[None]
    of_classes, of_whole = jax.vmap(slowest_within)(
        jnp.stack([in_classes, jnp.ones_like(in_classes)])
    )
    tolerance = rounding_error(10**4, times.dtype) * of_classes
    return jnp.where(jnp.abs(of_whole - of_classes) <= tolerance, of_whole, of_classes)


def density_or_tail(law: ChainLaw, x: Array, kind: int | Array, log: bool | Array) -> Array:
    """The density, the survival function or the cdf, as `kind` says, or its logarithm."""
    chain = law._chain
    values = expectation_at(chain, reward_vectors(chain.exits)[kind][None], x, log=log)
    zero, one = jnp.where(log, jnp.array([-jnp.inf, 0], x.dtype), jnp.array([0, 1], x.dtype))
    values = at_most(values, jnp.where(kind == DENSITY, jnp.inf, one))
    below_zero = nan_unless(jnp.where(kind == SURVIVAL, one, zero), chain.is_valid)
    return jnp.where(x < 0, below_zero, values)


def phase_at(law: ChainLaw, x: Array) -> Float[Array, "n p"]:
    """The distribution of the phase at x >= 0 given survival, and at infinity its limit."""
    mean_times = lax.stop_gradient(green_matrix(law)).sum(-1)
    longest = jnp.where(reachable_phases(law._chain), mean_times, 0).max()
    # Equal rates in a row settle only like 1 / x. This leaves them the promised twelve digits.
    settled = longest * 2.0 ** (0.85 * jnp.finfo(x.dtype).nmant)
    return phase_distribution_at(law._chain, jnp.where(x > settled, settled, x))


def hazard(law: ChainLaw, x: Array) -> Array:
    """The exit rate, averaged over the phase at x."""
    phases = phase_at(law, jnp.where(x < 0, 0, x))
    return jnp.where((x < 0) & law._chain.is_valid, 0, dot(phases, law._exits))


def moment(law: ChainLaw, k: int) -> Float[Array, ""]:
    """E X^k = k! pi (-T)^-k e."""
    U = green_matrix(law)
    if k == 0:
        return nan_unless(jnp.ones((), U.dtype), jnp.isfinite(U).all())
    orders = jnp.arange(1, k + 1, dtype=U.dtype)
    return lax.scan(lambda row, order: (order * dot(row, U), None), law.pi, orders)[0].sum()


def has_finite_integral(chain: Chain, shift: Array) -> Bool[Array, ""]:
    """Whether exp((T + diag(shift)) x) has a finite integral over x > 0."""
    _, pivots = occupation_times(*lax.stop_gradient((chain.jumps, chain.exits - shift)))
    return (pivots > 0).all()


def mgf(law: ChainLaw, s: Array) -> Array:
    """E exp(sX) = atom + pi (-sI - T)^-1 t, and infinity from its first pole on."""
    chain = law._chain
    is_entered = reachable_phases(chain)

    def at(s: Array) -> Array:
        finite = jnp.where(jnp.isinf(s), 0, s)
        # A slow phase that is never entered has no pole to contribute.
        shifts = jnp.where(jnp.stack([jnp.ones_like(is_entered), is_entered]), finite, 0)
        finite_in_all, finite_in_entered = jax.vmap(has_finite_integral, (None, 0))(chain, shifts)
        shift = jnp.where((is_entered | finite_in_all) & finite_in_entered, finite, 0)
        resolvent, _ = occupation_times(law._matrix, law._exits - shift)
        value = dot(dot(law.pi, resolvent), law._exits)
        diverges = (~finite_in_entered | (s == jnp.inf)) & is_entered.any()
        value = jnp.where(diverges, jnp.inf, jnp.where(s == -jnp.inf, 0, value))
        return nan_unless(law.atom + value, ~jnp.isnan(s + law._exits.sum()))

    return in_blocks(jax.vmap(at), (s,), max(_MGF_BLOCK // law.phases**2, 1))


def stop_loss(law: ChainLaw, d: Array) -> Array:
    """E (X - d)+ = pi exp(Td) (-T)^-1 e, for d >= 0."""
    remaining = jnp.pad(green_matrix(law).sum(-1), (0, 1))
    return expectation_at(law._chain, remaining[None], d, only_phases=True)


def limited_mean(law: ChainLaw, limit: Array) -> Array:
    """E min(X, limit), for a limit >= 0.

    The mean less `stop_loss` would cancel. So marks fall on the path at a tiny rate, and this is
    the chance of a mark before the limit, over that rate.
    """
    chain = law._chain
    mean_times = green_matrix(law).sum(-1)
    # The chance of a second mark is then far below rounding.
    rate = float(jnp.finfo(limit.dtype).eps) ** 1.25 / lax.stop_gradient(mean_times.max())
    marking = chain.marked(jnp.full_like(chain.exits, rate))
    is_marked = reward_vectors(marking.exits)[ABSORBED, None]
    values = expectation_at(marking, is_marked, jnp.where(limit == jnp.inf, 0, limit)) / rate
    return jnp.where(limit == jnp.inf, dot(law.pi, mean_times), values)


def excess(law: ChainLaw, d: Array) -> ChainLaw:
    """For each d, the law of X - d given X > d."""
    return law._from_chain(restarted(law._chain, phase_at(law, d)))


def equilibrium(law: ChainLaw) -> ChainLaw:
    """The law with density sf / mean, which starts by the expected time in each phase."""
    return law._from_chain(restarted(law._chain, dot(law.pi, green_matrix(law))))


def restarted(chain: Chain, weights: Float[Array, "*batch p"]) -> Chain:
    """For each row of `weights`, the chain that starts in proportion to it and has no atom."""
    batch = weights.shape[:-1]
    starts = jnp.pad(normalised(weights), [(0, 0)] * len(batch) + [(0, 1)])
    jumps = jnp.broadcast_to(chain.jumps, batch + chain.jumps.shape)
    return Chain(starts, jumps, jnp.broadcast_to(chain.exits, batch + chain.exits.shape))
