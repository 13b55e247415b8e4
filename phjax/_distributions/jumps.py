"""The one simulator of a Markov chain: a stay and a jump, for many paths at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._expm import Chain
from .._inputs import poisoned
from .._linear import off_diagonal


def choose(
    uniform: Float[Array, " paths"],
    weights: Float[Array, "states options"],
    state: Int[Array, " paths"],
) -> Int[Array, " paths"]:
    """An option for each path, with chances in proportion to the weights of its state."""
    totals = jnp.cumsum(weights, axis=-1)
    thresholds = totals[:, :-1] / totals[:, -1:]
    return (uniform[:, None] >= thresholds[state]).sum(-1, dtype=jnp.int32)


def jump(
    uniforms: Float[Array, "2 paths"], chain: Chain, state: Int[Array, " paths"], discrete: bool
) -> tuple[Float[Array, " paths"], Int[Array, " paths"]]:
    """How long each path stays in its state, and its next state.

    A path in the absorbing state starts anew, at once: it goes to a phase, or stays for the atom.
    """
    moves = off_diagonal(chain.matrix(discrete))[:-1]
    leaving = jnp.pad(moves.sum(-1), (0, 1), constant_values=1)[state]
    wait = -jnp.log1p(-uniforms[0])
    if discrete:
        stay = jnp.floor(wait / -jnp.log1p(-jnp.minimum(leaving, 1))) + 1
    else:
        stay = wait / leaving
    following = choose(uniforms[1], jnp.concatenate([moves, chain.starts[None]]), state)
    return jnp.where(state == len(moves), 0, stay), following


def rewards(
    key: PRNGKeyArray, chain: Chain, rates: Float[Array, "s k"], paths: int, discrete: bool
) -> Float[Array, "paths k"]:
    """What some paths earn until they are absorbed, at these `rates` in each state."""
    absorbed, dtype = len(chain.exits), chain.exits.dtype
    valid = ~jnp.isnan(sum(part.sum() for part in chain))

    def step(carry: Any) -> Any:
        key, state, running, earned = carry
        key, subkey = jax.random.split(key)
        stay, following = jump(
            jax.random.uniform(subkey, (2, paths), dtype), chain, state, discrete
        )
        state, earned = jnp.where(running, following, state), earned + stay[:, None] * rates[state]
        return key, state, state != absorbed, earned

    running = jnp.broadcast_to(valid, (paths,))
    state = jnp.where(running, jnp.int32(absorbed), absorbed)
    nothing = poisoned(jnp.zeros((paths, rates.shape[1]), dtype), valid)
    return lax.while_loop(lambda carry: carry[2].any(), step, (key, state, running, nothing))[3]
