"""The mathematics of a complete prior: its density, its draws, and its update by whole paths.

Rates are held as `nu` is, in a matrix with the exit rates on its diagonal.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln, logsumexp, xlogy
from jaxtyping import Array, Float, PRNGKeyArray

from .._batching import over_batch
from .._distributions import PhaseType
from .._expm import Chain
from .._inputs import poisoned
from .._linear import diagonal, rounding, with_diagonal
from .records import Statistics
from .variates import gammas


def model_of(weights: Float[Array, " s"], rates: Float[Array, "p p"]) -> PhaseType:
    """The distribution with these rates, whose starts and then atom go by `weights`."""
    valid = jnp.isfinite(weights.sum() + rates.sum())
    # T alone must give the law again, and holds an exit rate only as a difference. One lost to
    # rounding could trap the process.
    least = 2 * rounding(len(rates), rates.dtype) * rates.sum(1)
    exits = jnp.where(diagonal(rates) > 0, jnp.maximum(diagonal(rates), least), 0)
    chain = Chain.of(weights, rates, exits)
    return PhaseType._of(jax.tree.map(partial(poisoned, valid=valid), chain))


def update(
    key: PRNGKeyArray, prior: Any, model: PhaseType, zeta: Array, seen: Statistics
) -> tuple[PhaseType, Array]:
    """The next distribution and zeta, given the paths: step 3 of Algorithms 3.2 and 3.3."""
    weights = jnp.append(prior.beta, prior.atom)
    shapes = [
        jnp.where(a > 0, a + n, a) for a, n in ((weights, seen.starts), (prior.nu, seen.jumps))
    ]
    if hasattr(prior, "zeta"):
        weights, rates = _gammas(key, *shapes)
        zeta = prior.zeta
    else:
        weights, rates, theta, next_zeta = _gammas(
            key, *shapes, prior.r + prior.c, prior.r + prior.nu.sum(1)
        )
        zeta = next_zeta / (theta / (zeta + prior.d) - diagonal(model.T))
    return model_of(weights, rates / (zeta + seen.times)[:, None]), zeta


@partial(jax.jit, static_argnames="shape")
def sample(key: PRNGKeyArray, prior: Any, shape: tuple[int, ...]) -> PhaseType:
    """Independent draws from the prior."""

    def one(key: PRNGKeyArray) -> PhaseType:
        shapes = jnp.append(prior.beta, prior.atom), prior.nu
        if hasattr(prior, "zeta"):
            (weights, rates), zeta = _gammas(key, *shapes), prior.zeta
        else:
            weights, rates, theta, zeta = _gammas(key, *shapes, prior.c, prior.r)
            zeta = zeta / (theta / prior.d)
        return model_of(weights, rates / zeta[:, None])

    return over_batch(one, shape, jax.random.split(key, shape), points=prior.nu.size)


def _gammas(key: PRNGKeyArray, *shapes: Array) -> list[Array]:
    """Gamma numbers of rate 1 for several arrays of shapes, drawn together."""
    _, flat = gammas(key, jnp.concatenate([shape.ravel() for shape in shapes]))
    parts = jnp.split(flat, np.cumsum([shape.size for shape in shapes[:-1]]))
    return [part.reshape(shape.shape) for part, shape in zip(parts, shapes, strict=True)]


@jax.jit
def log_prob(prior: Any, distribution: PhaseType) -> Array:
    """The log density of the prior at each member of a batch."""

    def one(model: PhaseType) -> Array:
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
    s = jax.lax.stop_gradient(jnp.log(mode)) + width * np.sinh(t)[:, None]
    log_terms = a * s - jnp.exp(jnp.minimum(s + jnp.log(z), 50)) - b * jax.nn.softplus(s)
    integral = logsumexp(log_terms + jnp.log(float(spacing) * width * np.cosh(t)[:, None]), 0)
    return n * jnp.log(prior.d) + integral - betaln(prior.r, prior.c)
