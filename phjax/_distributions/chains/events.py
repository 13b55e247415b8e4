"""The probability of what can be seen of one absorbing chain: a value, a tail or an interval."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._expm import ABSORBED, DENSITY, SURVIVAL, Chain, expectation_at, log_interval_probability


def reward_vectors(exits: Float[Array, " p"]) -> Float[Array, "3 s"]:
    """What pi exp(Tx) is multiplied by, in the rows `DENSITY`, `SURVIVAL` and `ABSORBED`."""
    absorbed = (jnp.arange(len(exits) + 1) == len(exits)).astype(exits.dtype)
    return jnp.stack([jnp.pad(exits, (0, 1)), 1 - absorbed, absorbed])


def log_event_probability(
    chain: Chain,
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    *,
    discrete: bool,
    intervals: bool,
    last_kind: int,
    for_em: bool,
) -> Float[Array, " n"]:
    """log P(lower < X <= upper), or the log density where the two are equal.

    Args:
        chain: The chain whose time to absorption is X.
        lower: A negative one takes in the atom.
        upper: It may be infinite.
        discrete: Whether time is whole.
        intervals: Whether an event may have two finite, positive bounds. Otherwise each is a value
            or reaches to one end of the line, which is much cheaper.
        last_kind: Without intervals, the last of `DENSITY`, `SURVIVAL` and `ABSORBED` that occurs.
        for_em: Whether the gradient must be an E-step, as in `log_interval_probability`.
    """
    rewards = reward_vectors(chain.exits)
    is_open_above = upper == jnp.inf
    is_open_below = lower < 0
    kind = jnp.where(lower == upper, DENSITY, jnp.where(is_open_above, SURVIVAL, ABSORBED))
    x = jnp.where(is_open_below, jnp.where(is_open_above, 0, upper), lower)
    if intervals:
        # Survive to the lower end, then be absorbed within the width: no difference of two tails.
        width = jnp.where(is_open_above | is_open_below, 0, upper - lower)
        times = jnp.stack([x, width], axis=1)
        logs = log_interval_probability(
            chain, rewards, times, kind, discrete=discrete, for_em=for_em
        )
    else:
        if not discrete:
            rewards = rewards[: last_kind + 1]
            kind = jnp.minimum(kind, last_kind)
        logs = expectation_at(
            chain, rewards, x, kind, log=True, discrete=discrete, only_phases=last_kind != ABSORBED
        )
    return jnp.where(is_open_below & is_open_above, 0, logs)
