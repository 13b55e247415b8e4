"""The probability of what can be seen of one absorbing chain: a value, a tail or an interval."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._calls import Outcome
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain, flow, interval


def ends(exits: Float[Array, " p"]) -> Float[Array, "3 s"]:
    """What pi exp(Tx) is multiplied by, in the rows `DENSITY`, `SURVIVAL` and `ABSORBED`."""
    absorbed = (jnp.arange(len(exits) + 1) == len(exits)).astype(exits.dtype)
    return jnp.stack([jnp.pad(exits, (0, 1)), 1 - absorbed, absorbed])


def log_between(
    chain: Chain,
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    *,
    discrete: bool,
    intervals: bool,
    kinds: int,
    careful: bool = True,
    counts: bool = True,
) -> Outcome:
    """log P(lower < X <= upper), or the log density where the two are equal.

    A negative `lower` takes in the atom. Unless `intervals`, every event is a value or reaches to
    one end of the line, which is much cheaper, and needs only the first `kinds` of `ends`.
    Unless `careful`, rows may be lost. Unless `counts`, the gradient is no E-step.
    """
    vectors = ends(chain.exits)
    exact, unbounded, from_below = lower == upper, upper == jnp.inf, lower < 0
    kind = jnp.where(exact, DENSITY, jnp.where(unbounded, SURVIVAL, ABSORBED))
    x = jnp.where(from_below, jnp.where(unbounded, 0, upper), lower)
    if intervals:
        # Survive to the lower end, then be absorbed within the width: no difference of two tails.
        times = jnp.stack([x, jnp.where(unbounded | from_below, 0, upper - lower)], axis=1)
        logs, lost = interval(
            chain, vectors, times, kind, discrete=discrete, careful=careful, counts=counts
        )
    else:
        vectors, kind = (
            (vectors, kind) if discrete else (vectors[:kinds], jnp.minimum(kind, kinds - 1))
        )
        logs, lost = flow(chain, vectors, x, kind, log=True, discrete=discrete, careful=careful)
    return Outcome(jnp.where(from_below & unbounded, 0, logs), lost)
