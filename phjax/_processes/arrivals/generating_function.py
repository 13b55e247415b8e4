"""The generating function of a count with the last state, G(z) = exp((D0 + z D1) t).

Its entry (i, j) is the mean of z^N over the paths from state i that end in state j. The paths that
never change their state are kept apart from the others. Their counts are Poisson, and where
switches are rare they would swamp the rest. The last axis of every array runs over values of z.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..._core.linear import binary_exponent, diagonal, off_diagonal, power_of_two
from ..._core.transforms.loops import bounded_while
from ..._core.transforms.primitives import materialized
from ..._expm.products import product, sum_along
from .rates import ArrivalRates

# Squaring starts from a time with at most 1 / 2^3 of a transition, and of one for each state. So
# many terms of a series are then exact.
HALVINGS = 3
SERIES_TERMS = 10
# Enough for 1e300 transitions.
MOST_SQUARINGS = 1024


class Switching(NamedTuple):
    """The part of G from paths that change their state: `matrix` * 2^`exponent`.

    The whole of G has a largest entry near 2^`exponent`.
    """

    matrix: Inexact[Array, "s s nodes"]
    exponent: Float[Array, " nodes"]


class _Squared(NamedTuple):
    """G over a shorter time, and what each of its rows lacks of 1, which no scale applies to."""

    switching: Switching
    deficits: Inexact[Array, "s 1 nodes"]


def switching_part(
    rates: ArrivalRates,
    length: Float[Array, ""],
    z: Inexact[Array, " nodes"],
    z_on_diagonal: Inexact[Array, " nodes"],
) -> Switching:
    """G without the paths that stay. An arrival that keeps the state counts `z_on_diagonal`."""

    def at_nodes(quiet: Array, arriving: Array, weights: Array) -> Array:
        weights = lax.broadcast_to_rank(weights, arriving.ndim + 1)
        return quiet[..., None].astype(z.dtype) + arriving[..., None].astype(z.dtype) * weights

    D0, D1 = (D * length for D in rates)
    stays = at_nodes(diagonal(D0), diagonal(D1), z_on_diagonal)
    switches = at_nodes(off_diagonal(D0), off_diagonal(D1), z)
    nothing = jnp.zeros_like(D1[0])
    exits = at_nodes(nothing, off_diagonal(D1).sum(-1), 1 - z)
    exits += at_nodes(nothing, diagonal(D1), 1 - z_on_diagonal)

    transitions = lax.stop_gradient(jnp.abs(stays) + jnp.abs(switches).sum(1)).max()
    transitions = jnp.where(transitions < jnp.inf, transitions, 0)
    squarings = binary_exponent(transitions + len(D0)) + 1 + HALVINGS
    short = power_of_two(-squarings).astype(z.dtype)

    def square(k: Array, state: _Squared) -> tuple[_Squared, Array]:
        done = k.astype(squarings.dtype)
        staying = stays * power_of_two(done - squarings).astype(z.dtype)
        return _squared(state, staying), done + 1 < squarings

    first = _by_series(*materialized((stays * short, switches * short, exits * short)))
    return bounded_while(square, first, MOST_SQUARINGS).switching


def _by_series(stays: Array, switches: Array, exits: Array) -> _Squared:
    """The exponential of a small matrix with this diagonal and these other entries."""

    def horner(terms: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        staying, rest = terms
        first_switch = jnp.concatenate([switches * staying[None], exits[:, None]], axis=1)
        rest = product(switches, rest) + stays[:, None] * rest + first_switch
        return (1 + stays * staying * k, rest * k), None

    # The deficits are one more column, that of an absorbing state.
    states, nodes = stays.shape
    start = jnp.ones_like(stays), jnp.zeros_like(stays, shape=(states, states + 1, nodes))
    reciprocals = 1 / np.arange(SERIES_TERMS, 0, -1)
    (_, rest), _ = lax.scan(horner, start, jnp.asarray(reciprocals, stays.dtype))
    exponent = jnp.zeros_like(stays[0].real)
    return _Squared(Switching(rest[:, :-1], exponent), lax.stop_gradient(rest[:, -1:]))


def _squared(state: _Squared, log_staying: Inexact[Array, "s nodes"]) -> _Squared:
    """The same over twice the time."""
    (F, exponent), deficits = state
    staying = materialized(jnp.exp(log_staying - (exponent * math.log(2)).astype(F.dtype)[None]))
    scale = power_of_two(exponent).astype(F.dtype)[None]
    F, deficits = _with_true_row_sums(F, staying, scale, deficits)
    F = materialized(product(F, F) + F * (staying[:, None] + staying[None]))
    staying, held = lax.stop_gradient((staying, F))
    sizes = _size(staying * staying) + sum_along(_size(held), 1)
    shift = materialized(binary_exponent(sum_along(sizes)))
    F = F * power_of_two(-shift).astype(F.dtype)[None, None]
    return _Squared(Switching(F, 2 * exponent + shift), deficits)


def _with_true_row_sums(
    F: Array, staying: Array, scale: Array, deficits: Array
) -> tuple[Array, Array]:
    """F with its rounding corrected, and the deficits over twice the time.

    A row sum near 1 would double its error with each of the many squarings of a stiff model. Its
    deficit is accurate, so the row is rescaled to that, as the kernel does.
    """
    held, staying = lax.stop_gradient((F * scale[None], staying * scale))
    size = _size(staying) + sum_along(_size(held), 1)
    is_near_one = (_size(deficits[:, 0]) < 0.5) & (size < 2)
    sums = staying + sum_along(held, 1)
    correction = jnp.where(is_near_one, (1 - deficits[:, 0]) / sums, 1)
    later = deficits + staying[:, None] * deficits + product(held, deficits)
    # Once G is large, no deficit is used any more.
    later = jnp.where(_size(later) < 1e6, later, 1e6)
    correction = materialized(lax.stop_gradient(correction))
    return materialized(F * correction[:, None]), lax.stop_gradient(later)


def _size(values: Array) -> Array:
    """Nearly the absolute value, without a square root."""
    return jnp.abs(values.real) + jnp.abs(values.imag)
