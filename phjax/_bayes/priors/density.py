"""The log density of a complete prior, with zeta integrated out."""

import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from ..._core.batching import over_batch
from ..._core.linear import diagonal, rounding_error, with_diagonal
from ..._core.programs import program
from ..._distributions import PhaseType
from ..laws import Law
from .complete import CompletePrior


@program
def log_prob(prior: CompletePrior, distribution: Law) -> Float[Array, "*batch"]:
    """The log density of the free parameters of each member of a batch of laws."""

    def one(law: Law) -> Array:
        if prior.clock is None:
            return _log_prob_of_base(prior, law._base)
        law, rate_factor = prior.clock.in_own_unit(law)
        log_jacobian = (prior.nu > 0).sum(dtype=rate_factor.dtype) * jnp.log(rate_factor)
        return _log_prob_of_base(prior, law._base) + prior.clock.log_prob(law._clock) + log_jacobian

    return over_batch(one, distribution.batch_shape, distribution)


def _log_prob_of_base(prior: CompletePrior, base: PhaseType) -> Float[Array, ""]:
    """The log of the Dirichlet density of the starts, times the gamma densities of the rates."""
    total_rates = -diagonal(base.T)
    # The atom and the exit rates are differences, which read as zero below this share. Where a
    # zero would give an infinite density, the share stands in for it.
    resolution = rounding_error(base.phases, base.T.dtype)
    atom = jnp.where((prior.atom > 0) & (base.atom == 0), resolution, base.atom)
    exit_shapes = diagonal(prior.nu)
    is_lost = (exit_shapes > 0) & (exit_shapes < 1) & (base.exit_rates == 0)
    exit_rates = jnp.where(is_lost, resolution * total_rates, base.exit_rates)

    start_shapes = prior.start_shapes
    of_starts = gammaln(start_shapes.sum()) + _log_powers(jnp.append(base.pi, atom), start_shapes)
    of_rates = _log_powers(with_diagonal(base.T, exit_rates), prior.nu)
    of_zeta = prior.zeta.log_expected_kernel(prior.nu.sum(1), total_rates).sum()
    return of_starts + of_rates + of_zeta


def _log_powers(x: Float[Array, "*shape"], shapes: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The sum of log(x^(shape - 1) / Gamma(shape)). Where a shape is zero, x must be zero."""
    is_fixed = shapes == 0
    shapes = jnp.where(is_fixed, 1, shapes)
    terms = xlogy(shapes - 1, jnp.where(is_fixed, 1, x)) - gammaln(shapes)
    return jnp.where(is_fixed & (x > 0), -jnp.inf, terms).sum()
