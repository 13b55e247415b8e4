"""Where a chain starts."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._data import Observations
from .._distributions import PhaseType
from .conjugate import model_of
from .priors import AbstractPrior
from .records import average
from .variates import uniforms


def first_distribution(key: PRNGKeyArray, prior: AbstractPrior, data: Observations) -> PhaseType:
    """A random model near the canonical form, whose phases span the scales of the data.

    The paper starts from the prior, but a chain then takes thousands of sweeps to find a slow
    phase for the tail, or to line its phases up. Here the slowest phase lasts variance / mean and
    the fastest the geometric mean over p. For Erlang data both are the length of one stage.
    """
    assert prior.nu is not None
    phases, mean = len(prior.beta), average(data)
    spread = average(data, lambda x: (x / mean - 1) ** 2)
    slowest = mean * jnp.maximum(spread, 1 / phases)
    fastest = mean * jnp.exp(average(data, lambda x: jnp.log(x / mean))) / phases
    _, u = uniforms(key, (phases + 2, phases + 1), mean.dtype)
    # A chain with one entrance must have its fast phases first, and one with a single exit last.
    place = jnp.linspace(0, 1, phases, dtype=mean.dtype)
    place = jnp.where((prior.beta > 0).sum() > 1, place, 1 - place)
    lasts = slowest ** (1 - place) * fastest**place * 2 ** (2 * u[-1, :-1] - 1)
    lasts = jnp.where(mean > 0, lasts, 1)

    along = jnp.eye(phases, k=1, dtype=mean.dtype).at[-1, -1].set(1)
    ways = (prior.nu > 0) * (along + u[:phases, :phases] / (prior.nu > 0).sum(1, keepdims=True) / 4)
    weights = (jnp.append(prior.beta, prior.atom) > 0) * (u[-2] + 0.1)
    return model_of(weights, ways / (ways.sum(1) * lasts)[:, None])
