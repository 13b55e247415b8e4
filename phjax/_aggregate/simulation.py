"""Totals drawn claim by claim."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.inputs import nan_unless
from .._distributions import Loss
from .counts import Count

# About so many claims are drawn at once, which repays the start of a loop.
_CLAIMS_AT_ONCE = 2**12


def simulate_totals(
    key: PRNGKeyArray, claim: Loss, count: Count, draws: int, parts: Callable[[Array], Array]
) -> Float[Array, "parts draws"]:
    """Independent totals of some `parts` of each claim, which that function stacks.

    Each round adds the next few claims to every total that has them.
    """
    count_key, claim_key = jax.random.split(key)
    is_valid = claim._is_valid & count.is_valid
    counts = jnp.where(is_valid, count.sample(count_key, draws), 0)
    per_round = max(_CLAIMS_AT_ONCE // max(draws, 1), 1)

    def add_round(number: Array, totals: Array) -> Array:
        claims = claim._simulate(jax.random.fold_in(claim_key, number), per_round * draws)
        places = number * per_round + lax.iota(jnp.int32, per_round)
        is_wanted = places[:, None] < counts[None]
        amounts = parts(claims).reshape(len(totals), per_round, draws)
        return totals + jnp.where(is_wanted[None], amounts, 0).sum(1)

    rounds = (counts.max(initial=0) + per_round - 1) // per_round
    nothing = jnp.zeros_like(parts(jnp.zeros(draws, claim._dtype)))
    totals = lax.fori_loop(jnp.int32(0), rounds, add_round, nothing)
    return nan_unless(totals, is_valid)
