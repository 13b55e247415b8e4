"""Simulation of a Markov chain from its start: a stay and a jump, for many paths at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._core.inputs import nan_unless
from ..._core.linear import off_diagonal
from ..._expm import Chain


class _Paths(NamedTuple):
    key: PRNGKeyArray
    state: Int[Array, " paths"]
    running: Array
    earned: Float[Array, "paths k"]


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


def simulate_rewards(
    key: PRNGKeyArray, chain: Chain, rates: Float[Array, "s k"], paths: int, discrete: bool
) -> Float[Array, "paths k"]:
    """What some paths earn until they are absorbed, at these `rates` in each state."""
    absorbed = len(chain.exits)
    dtype = chain.exits.dtype
    valid = ~jnp.isnan(sum(part.sum() for part in chain))

    def step(paths_so_far: _Paths) -> _Paths:
        key, state, running, earned = paths_so_far
        key, step_key = jax.random.split(key)
        uniforms = jax.random.uniform(step_key, (2, paths), dtype)
        stay, following = jump(uniforms, chain, state, discrete)
        earned += stay[:, None] * rates[state]
        state = jnp.where(running, following, state)
        return _Paths(key, state, state != absorbed, earned)

    running = jnp.broadcast_to(valid, (paths,))
    state = jnp.where(running, jnp.int32(absorbed), absorbed)
    nothing = nan_unless(jnp.zeros((paths, rates.shape[1]), dtype), valid)
    start = _Paths(key, state, running, nothing)
    return lax.while_loop(lambda so_far: so_far.running.any(), step, start).earned
