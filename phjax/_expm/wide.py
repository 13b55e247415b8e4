"""The kernel's safety net: numbers with an exponent of their own, which cannot underflow.

Far in the tail and near zero, the entries of exp(Qx) differ by more than floating point can span,
and no scaling of rows or columns holds them all. Here every entry has its own scale. That is slow,
so only the points that the plain kernel lost come here.
"""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linear import binary_exponent, dot, power_of_two, ratio
from .._loops import repeat, worst


class Wide(eqx.Module):
    """The numbers mantissa * 2^exponent. Derivatives pass through the mantissa alone.

    A zero keeps a meaningful exponent too: the scale of its derivatives.
    """

    mantissa: Array
    exponent: Array

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.mantissa[index], self.exponent[index])

    def __mul__(self, factor: Array) -> "Wide":
        """Entry by entry, for a plain factor of moderate size."""
        mantissa = self.mantissa * factor
        return Wide(mantissa, jnp.broadcast_to(self.exponent, mantissa.shape))

    def __matmul__(self, other: "Wide") -> "Wide":
        left, right = self[:, None, :], jax.tree.map(lambda leaf: leaf.T[None], other)
        live = (left.mantissa != 0).astype(jnp.int8) + (right.mantissa != 0)
        return _total(left.mantissa * right.mantissa, left.exponent + right.exponent, live - 1)

    def sum(self, axis: int) -> "Wide":
        """The sum along an axis."""
        mantissa, exponent = (jnp.moveaxis(x, axis, -1) for x in (self.mantissa, self.exponent))
        return _total(mantissa, exponent, (mantissa != 0).astype(jnp.int8))

    def over(self, other: "Wide") -> Array:
        """The ratio to `other`, as a plain array."""
        return ratio(self.mantissa, other.mantissa) * _scale(self.exponent - other.exponent)

    def value(self) -> Array:
        """The numbers as a plain array."""
        return self.mantissa * power_of_two(self.exponent)

    def log(self) -> Array:
        """Their logarithms. That of zero is minus infinity, with derivative zero."""
        zero = self.mantissa == 0
        # Second derivatives form 1 / mantissa^2, which overflows long before a mantissa underflows.
        lifted = lift(jnp.where(zero, 1, self.mantissa))
        logarithm = jnp.log(lifted.mantissa) + (lifted.exponent + self.exponent) * math.log(2)
        return jnp.where(zero, -jnp.inf, logarithm)


_Ladder = tuple[Wide, Wide, Array]


def _scale(exponent: Array) -> Array:
    """2^exponent, capped so that a zero's huge derivative cannot turn its neighbours' into NaN."""
    return power_of_two(jnp.minimum(exponent, int(0.85 * jnp.finfo(exponent.dtype).maxexp)))


def _total(mantissa: Array, exponent: Array, live: Array) -> Wide:
    """The sum along the last axis, on the scale of its largest term.

    `live` is 1 for a term that is not zero, 0 for one that has a first derivative, and -1 for one
    that has not. A sum of zeros takes the scale of its derivatives.
    """
    lowest = jnp.finfo(exponent.dtype).min
    of_values = jnp.where(live > 0, exponent, -jnp.inf).max(-1)
    of_slopes = jnp.where(live >= 0, exponent, -jnp.inf).max(-1, initial=lowest)
    common = jnp.where(of_values > -jnp.inf, of_values, of_slopes)
    total = lift((mantissa * _scale(exponent - common[..., None])).sum(-1))
    return Wide(total.mantissa, total.exponent + common)


def lift(values: Array) -> Wide:
    """A plain array in this arithmetic."""
    exponent = binary_exponent(jnp.where(values == 0, 1, values))
    return Wide(values * power_of_two(-exponent), exponent)


def widened(values: Wide) -> Wide:
    """The result of a formula in this arithmetic, as the kernel returns it."""
    return values


def power(rows: Wide, P: Float[Array, "s s"], k: Float[Array, " n"]) -> Wide:
    """Row i times P^k[i], for whole k."""
    return _climb(rows, lift(P), k, jnp.zeros((), jnp.int32))


def advance(rows: Wide, Q: Float[Array, "s s"], x: Float[Array, " n"]) -> Wide:
    """Row i times exp(Q x[i]).

    For a step h below the last digit of every x and of 1/q, I + Qh is exp(Qh) to full precision,
    and every x is a whole number of steps. No series is needed.
    """
    fixed = lax.stop_gradient(x)
    shortest = jnp.where(fixed > 0, fixed, jnp.inf).min(initial=jnp.inf)
    shortest = jnp.minimum(shortest, 1 / lax.stop_gradient(jnp.abs(Q).max()))
    level = jnp.frexp(shortest)[1] - jnp.finfo(Q.dtype).nmant - 1
    rates = lift(Q)
    scales = jnp.where(Q == 0, -jnp.frexp(shortest)[1], rates.exponent) + level
    jumps = Wide(jnp.where(Q == 0, Q * jnp.exp2(level - scales), rates.mantissa), scales)
    stays = lift(1 + Q * jnp.exp2(level.astype(Q.dtype)))
    step = jax.tree.map(lambda *pair: jnp.where(jnp.eye(len(Q), dtype=bool), *pair), stays, jumps)
    return _climb(_nudged(rows, Q, x - fixed), step, fixed, level)


def _nudged(rows: Wide, Q: Array, delta: Array) -> Wide:
    """Rows times exp(Q delta) for delta = 0: digits have no derivative, so this supplies two."""
    gaps = rows.exponent[:, :, None] - rows.exponent[:, None, :]
    rates = Q * jnp.where(Q == 0, 1, _scale(gaps))

    def slope(mantissa: Array) -> Array:
        return dot(delta[:, None, None] * mantissa[:, None], rates)[:, 0]

    return Wide(rows.mantissa + slope(rows.mantissa + slope(rows.mantissa) / 2), rows.exponent)


def _climb(rows: Wide, E: Wide, x: Array, level: Array) -> Wide:
    """Row i times E^(x[i] / 2^level), by binary digits."""
    info, size = jnp.finfo(x.dtype), len(E.mantissa)
    fraction, top = jnp.frexp(lax.stop_gradient(x))
    digits = (fraction * 2.0 ** (info.nmant + 1)).astype(f"int{info.bits}")
    # Nothing ever leaves the last state, so those zeros have no derivatives to keep in scale.
    never = (jnp.arange(size)[:, None] == size - 1) & (jnp.arange(size) < size - 1)
    E = Wide(E.mantissa, jnp.where(never, -jnp.inf, E.exponent))

    def step(state: _Ladder) -> _Ladder:
        rows, E, level = state
        place = level - top + info.nmant + 1
        digit = (place >= 0) & (digits >> jnp.clip(place, 0, info.bits - 1) & 1 == 1)
        rows = jax.tree.map(partial(jnp.where, digit[:, None]), rows @ E, rows)
        square = E @ E  # rescaled below for the reason given in `stochastic`
        mass = lax.stop_gradient(square.value().sum(-1, keepdims=True))
        return rows, square * (1 / mass), level + 1

    levels, most = worst(jnp.where(x > 0, top - level, 0)), 2 * info.maxexp + info.nmant
    step = jax.checkpoint(step, prevent_cse=False)
    rows, _, _ = repeat(lambda done, _: done < levels, step, (rows, E, level), most)
    return Wide(rows.mantissa, lax.stop_gradient(rows.exponent))
