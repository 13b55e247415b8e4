"""Each line's share of a portfolio's `tail_mean`.

Away from atoms, a line's mean below a size x of the sum is the derivative of E min(S, x) in that
line's scale (Tasche, 1999, "Risk contributions and performance measurement"). Of an atom at the
quantile, the tail takes the part that fills it up to its probability.
"""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import nan_unless
from .._core.linear import dot
from . import formulas
from .accuracy import Tolerances
from .sums import Sum


class Shares(NamedTuple):
    """At some sizes x: each line's mean over the outcomes whose sum passes x, and their chance."""

    means: Float[Array, "n lines"]
    chance: Float[Array, " n"]


class Allocating(Protocol):
    """One portfolio, or the predictive law of a batch of them."""

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array: ...

    def _shares_above(self, x: Array) -> Shares: ...


def allocate(portfolio: Allocating, level: Float[Array, " n"]) -> Float[Array, "n lines"]:
    """Each line's mean over the largest share 1 - `level` of the sum's outcomes."""
    x = portfolio._inverse(level, of_sf=False)
    is_known = x < jnp.inf
    x = jnp.where(is_known, x, 0)
    # These lie on both sides of an atom at x, however the search for it has ended.
    margin = 8 * Tolerances.of(x.dtype).root
    beside = jnp.concatenate([x * (1 + margin), jnp.where(x == 0, -1, x * (1 - margin))])
    means, chance = portfolio._shares_above(beside)
    (above, from_on), (chance_above, chance_from_on) = jnp.split(means, 2), jnp.split(chance, 2)
    atom = chance_from_on - chance_above
    has_atom = atom > Tolerances.of(x.dtype).relative * chance_above
    part = jnp.where(has_atom, (1 - level - chance_above) / jnp.where(has_atom, atom, 1), 0)
    is_infinite = above == jnp.inf
    above, from_on = (jnp.where(is_infinite, 0, values) for values in (above, from_on))
    shares = (above + part[:, None] * (from_on - above)) / (1 - level)[:, None]
    return nan_unless(jnp.where(is_infinite, jnp.inf, shares), is_known[:, None])


def shares_above(total: Sum, owners: list[int], x: Array) -> Shares:
    """The `Shares` of a sum, whose lines belong to these lines of the portfolio."""
    ownership = np.eye(max(owners) + 1, dtype=x.dtype)[owners]
    sizes = jnp.where(x < 0, 0, x)

    def limited_mean(scales: Array) -> tuple[Array, Array]:
        units = [
            line.table.unit * scale
            for line, scale in zip(total.lines, dot(ownership, scales), strict=True)
        ]
        scaled = eqx.tree_at(lambda s: [line.table.unit for line in s.lines], total, units)
        return formulas.limited_mean_and_sf(scaled, sizes)

    below, chance = jax.jacfwd(limited_mean, has_aux=True)(jnp.ones(ownership.shape[1], x.dtype))
    zero = jnp.zeros(1, x.dtype)
    of_lines = jnp.concatenate([line.expected_layers(zero, zero + jnp.inf) for line in total.lines])
    means = jnp.where(ownership > 0, of_lines[:, None], 0).sum(0)
    return Shares(means[None] - below, jnp.where(x < 0, 1, chance))
