"""Draws from a complete prior, and from its posterior given whole paths."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.batching import over_batch
from ..._core.inputs import nan_unless
from ..._core.linear import diagonal, rounding_error
from ..._core.programs import program
from ..._expm import Chain
from ..laws import Law, law_of
from ..paths import PathStatistics
from ..variates import RawKey, gammas, raw_keys, uniforms
from .complete import CompletePrior
from .zeta import PerPhase


def smallest_exit_rates(rates: Float[Array, "p p"]) -> PerPhase:
    """The floor under the exit rate of each phase, unless that is fixed at zero.

    T alone must give the law again, and it holds an exit rate only as a difference. One that is
    lost to rounding could trap the chain. Twice the rounding error is sure to be seen.
    """
    return 2 * rounding_error(len(rates), rates.dtype) * rates.sum(1)


def chain_of(start_weights: Float[Array, " p+1"], rates: Float[Array, "p p"]) -> Chain:
    """The chain with these `rates`, which starts in each state in proportion to its weight.

    It is all NaN unless every number is finite.
    """
    is_valid = jnp.isfinite(start_weights.sum() + rates.sum())
    exits = diagonal(rates)
    exits = jnp.where(exits > 0, jnp.maximum(exits, smallest_exit_rates(rates)), 0)
    return jax.tree.map(partial(nan_unless, valid=is_valid), Chain.of(start_weights, rates, exits))


def conjugate_update(
    key: RawKey,
    prior: CompletePrior,
    chain: Chain,
    zeta: PerPhase,
    statistics: PathStatistics | None,
) -> tuple[RawKey, Chain, PerPhase]:
    """The next key, chain and zeta: zeta given the chain, and then the chain given zeta and paths.

    The starts are Dirichlet(beta + starts), and rate (i, j) is gamma with shape nu[i, j] +
    jumps[i, j] and rate zeta[i] + times[i]. Without `statistics`, the chain stays as it is.

    Step 3 of Algorithms 3.2 and 3.3 of Bladt, Gonzalez and Lauritzen (2001).
    """
    shapes = prior.shapes
    if statistics is not None:
        counts = jnp.append(statistics.starts, statistics.jumps).astype(shapes.dtype)
        shapes = jnp.where(shapes > 0, shapes + counts, 0)
    zeta_shapes = prior.zeta.update_shapes(prior.nu.sum(1))
    key, start_weights, unit_rates, for_zeta = _gamma_variates(key, prior, shapes, zeta_shapes)
    zeta = prior.zeta.updated(for_zeta, zeta, -diagonal(chain.jumps))
    if statistics is not None:
        chain = chain_of(start_weights, unit_rates / (zeta + statistics.times)[:, None])
    return key, chain, zeta


@partial(program, static="shape")
def sample(key: PRNGKeyArray, prior: CompletePrior, shape: tuple[int, ...]) -> Law:
    """Independent draws from the prior, as one law of batch shape `shape`."""

    def one(key: RawKey) -> Law:
        key, start_weights, unit_rates, for_zeta = _gamma_variates(
            key, prior, prior.shapes, prior.zeta.prior_shapes()
        )
        zeta = prior.zeta.from_prior(for_zeta)
        chain = chain_of(start_weights, unit_rates / zeta[:, None])
        if prior.clock is None:
            return law_of(chain, None)
        _, u = uniforms(key, (2,), zeta.dtype)
        return law_of(chain, prior.clock.sample(u))

    return over_batch(one, shape, raw_keys(key, shape), points=prior.nu.size)


def _gamma_variates(
    key: RawKey,
    prior: CompletePrior,
    shapes: Float[Array, " p+1+p*p"],
    zeta_shapes: tuple[PerPhase, ...],
) -> tuple[RawKey, Float[Array, " p+1"], Float[Array, "p p"], list[PerPhase]]:
    """The next key, and gamma variates of rate 1: for the starts, for the rates, and for zeta."""
    key, variates = gammas(key, jnp.concatenate([shapes, *zeta_shapes]))
    sizes = [prior.phases + 1, prior.nu.size, *map(len, zeta_shapes)]
    start_weights, unit_rates, *for_zeta = jnp.split(variates, np.cumsum(sizes[:-1]))
    return key, start_weights, unit_rates.reshape(prior.nu.shape), for_zeta
