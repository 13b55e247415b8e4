"""The mathematics of a complete prior: its density, its draws, and its update by whole paths.

Rates are held as `nu` is, in a matrix with the exit rates on its diagonal.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln, log_ndtr, logsumexp, ndtri, xlogy
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._batching import over_batch
from .._distributions import PhaseType
from .._expm import Chain
from .._inputs import poisoned
from .._linear import diagonal, rounding, with_diagonal
from .clock import Clock, Law, base_of, clock_prior, in_unit_of, is_cut, law_of, parts_of
from .paths import Statistics
from .variates import Key, gammas, own_keys, uniforms


def least_exits(rates: Float[Array, "p p"]) -> Float[Array, " p"]:
    """T alone must give the law again, and holds an exit rate only as a difference. One lost to
    rounding could trap the process."""
    return 2 * rounding(len(rates), rates.dtype) * rates.sum(1)


def chain_of(weights: Float[Array, " s"], rates: Float[Array, "p p"]) -> Chain:
    """The chain with these rates, whose starts and then atom go by `weights`."""
    valid = jnp.isfinite(weights.sum() + rates.sum())
    exits = jnp.where(diagonal(rates) > 0, jnp.maximum(diagonal(rates), least_exits(rates)), 0)
    return jax.tree.map(partial(poisoned, valid=valid), Chain.of(weights, rates, exits))


def shapes_of(prior: Any) -> Array:
    """The shapes of the gamma priors: of the weights of the starts, and then of the rates."""
    return jnp.concatenate([prior.beta, prior.atom[None], prior.nu.ravel()])


def update(
    key: Key, prior: Any, chain: Chain, zeta: Array, seen: Statistics | None
) -> tuple[Key, Chain, Array]:
    """The next chain and zeta, given the paths: step 3 of Algorithms 3.2 and 3.3.

    Without paths, only zeta moves.
    """
    shapes = shapes_of(prior)
    if seen is not None:
        counts = jnp.append(seen.starts, seen.jumps).astype(shapes.dtype)
        shapes = jnp.where(shapes > 0, shapes + counts, 0)
    if hasattr(prior, "zeta"):
        (key, weights, rates), zeta = _gammas(key, prior, shapes), prior.zeta
    else:
        more = prior.r + prior.c, prior.r + prior.nu.sum(1)
        key, weights, rates, theta, next_zeta = _gammas(key, prior, shapes, *more)
        zeta = next_zeta / (theta / (zeta + prior.d) - diagonal(chain.jumps))
    if seen is not None:
        chain = chain_of(weights, rates / (zeta + seen.times)[:, None])
    return key, chain, zeta


@partial(jax.jit, static_argnames="shape")
def sample(key: PRNGKeyArray, prior: Any, shape: tuple[int, ...]) -> Law:
    """Independent draws from the prior."""

    def one(key: Key) -> Law:
        if hasattr(prior, "zeta"):
            (key, weights, rates), zeta = _gammas(key, prior, shapes_of(prior)), prior.zeta
        else:
            key, weights, rates, theta, zeta = _gammas(
                key, prior, shapes_of(prior), prior.c, prior.r
            )
            zeta = zeta / (theta / prior.d)
        chain = chain_of(weights, rates / zeta[:, None])
        if prior.tail is None:
            return law_of(chain, None)
        _, deviations, free = clock_prior(prior)
        u = uniforms(key, (2,), zeta.dtype)[1].clip(max=1 - jnp.finfo(zeta.dtype).epsneg)
        offsets = -deviations * ndtri(u * jnp.exp(_log_kept(prior)))
        return law_of(chain, Clock.at(jnp.where(free, offsets, 0), prior))

    return over_batch(one, shape, own_keys(key, shape), points=prior.nu.size)


def _log_kept(prior: Any) -> Float[Array, " 2"]:
    """The log of the allowed share of the log-normal laws of the unit and the power."""
    medians, deviations, _ = clock_prior(prior)
    return jnp.where(
        np.array([False, is_cut(prior.tail)]), log_ndtr(jnp.log(medians) / deviations), 0
    )


def _gammas(key: Key, prior: Any, shapes: Array, *more: Array) -> list[Array]:
    """The next key, and gamma numbers of rate 1 for the starts, rates and any `more` shapes."""
    key, flat = gammas(key, jnp.concatenate([shapes, *more]))
    sizes = [len(prior.nu) + 1, prior.nu.size, *map(len, more)]
    weights, rates, *others = jnp.split(flat, np.cumsum(sizes[:-1]))
    return [key, weights, rates.reshape(prior.nu.shape), *others]


@jax.jit
def log_prob(prior: Any, distribution: Law) -> Array:
    """The log density of the prior at each member of a batch."""

    def one(law: Law) -> Array:
        law, factor = in_unit_of(prior, law)
        if (clock := parts_of(law)[1]) is None:
            return of_base(base_of(law))
        (medians, deviations, free), logs = clock_prior(prior), jnp.log(clock.values)
        own = norm.logpdf(logs, jnp.log(medians), deviations) - logs - _log_kept(prior)
        rates = (prior.nu > 0).sum(dtype=logs.dtype)
        return of_base(base_of(law)) + own.sum(where=free) + rates * jnp.log(factor)

    def of_base(model: PhaseType) -> Array:
        beta, leaving = jnp.append(prior.beta, prior.atom), -diagonal(model.T)
        # The atom and the exit rates are differences, which read as zero below this share.
        unseen = rounding(model.phases, model.T.dtype)
        atom = jnp.where((prior.atom > 0) & (model.atom == 0), unseen, model.atom)
        lost = (diagonal(prior.nu) > 0) & (diagonal(prior.nu) < 1) & (model.exit_rates == 0)
        rates = with_diagonal(model.T, jnp.where(lost, unseen * leaving, model.exit_rates))
        starts = gammaln(beta.sum()) + _log_powers(jnp.append(model.pi, atom), beta)
        return starts + _log_powers(rates, prior.nu) + _log_decay(prior, leaving).sum()

    return over_batch(one, distribution.batch_shape, distribution)


def _log_powers(x: Array, shapes: Array) -> Array:
    """The sum of log(x^(shape - 1) / Gamma(shape)). Where the shape is zero, x must be."""
    fixed, free_shapes = shapes == 0, jnp.where(shapes == 0, 1, shapes)
    terms = xlogy(free_shapes - 1, jnp.where(fixed, 1, x)) - gammaln(free_shapes)
    return jnp.where(fixed & (x > 0), -jnp.inf, terms).sum()


def _log_decay(prior: Any, leaving: Float[Array, " p"]) -> Float[Array, " p"]:
    """log E zeta^n exp(-zeta leaving), where n is the total shape of the rates of a phase."""
    n = prior.nu.sum(1)
    if hasattr(prior, "zeta"):
        return n * jnp.log(prior.zeta) - prior.zeta * leaving
    # In s = log(zeta / d) the integrand is log-concave. The trapezoidal rule runs over a grid that
    # is dense at its mode, the root of a quadratic, and spreads out exponentially.
    a, b, z = n + prior.r, prior.r + prior.c, prior.d * leaving
    linear = z + b - a
    root = jnp.abs(linear) + jnp.sqrt(linear**2 + 4 * a * z)
    mode = jnp.where(linear > 0, 2 * a / root, root / (2 * z))
    width = jax.lax.stop_gradient(1 / jnp.sqrt(1 + z * mode + b * mode / (1 + mode) ** 2))
    t, spacing = np.linspace(-8, 8, 801, retstep=True, dtype=leaving.dtype)
    s = jax.lax.stop_gradient(jnp.log(mode))[None] + width[None] * np.sinh(t)[:, None]
    decay = jnp.exp(jnp.minimum(s + jnp.log(z)[None], 50))
    log_terms = a[None] * s - decay - b[None] * jax.nn.softplus(s)
    integral = logsumexp(log_terms + jnp.log(float(spacing) * width[None] * np.cosh(t)[:, None]), 0)
    return n * jnp.log(prior.d) + integral - betaln(prior.r, prior.c)
