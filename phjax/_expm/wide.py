"""The safe arithmetic: numbers with an exponent of their own, which cannot underflow.

Far in the tail and near zero, the entries of exp(Qx) differ by more than floating point can span,
and no scaling of rows or columns holds them all. Here every entry has its own scale. That is slow,
so only the points that the plain arithmetic lost come here. Arrays are laid out as they are there.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._fusion import stored
from .._linear import binary_exponent, power_of_two, ratio
from .._loops import loop, worst
from .products import LONG, flipped, largest, spread, total


class Wide(NamedTuple):
    """The numbers mantissa * 2^exponent. Derivatives pass through the mantissa alone.

    A zero keeps a meaningful exponent too: the scale of its derivatives.
    """

    mantissa: Array
    exponent: Array

    @classmethod
    def of(cls, values: Array) -> "Wide":
        """A plain array in this arithmetic."""
        exponent = binary_exponent(jnp.where(values == 0, 1, values))
        return cls(values * power_of_two(-exponent), exponent)

    def times(self, factor: Array) -> "Wide":
        """Entry by entry, for a plain factor of moderate size."""
        return Wide(self.mantissa * factor, self.exponent)

    def total(self) -> "Wide":
        """The sum along the first axis."""
        return _total(self.mantissa, self.exponent, self.mantissa != 0, True)

    def over(self, other: "Wide") -> Array:
        """The ratio to `other`, as a plain array."""
        return ratio(self.mantissa, other.mantissa) * _scale(self.exponent - other.exponent)

    def log(self) -> Array:
        """The logarithms of a `total`. Zero's is minus infinity, with derivative zero."""
        zero = self.mantissa == 0
        logarithm = jnp.log(jnp.where(zero, 1, self.mantissa)) + self.exponent * math.log(2)
        return jnp.where(zero, -jnp.inf, logarithm)


def product(A: Wide, B: Wide) -> Wide:
    """A B, for each chain."""
    if len(B.mantissa) <= LONG:
        return _total(*_terms(flipped(A), B))

    # Term by term, since all at once would take the cube of the size in memory.
    def highest(found: Any, pair: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.maximum, found, _highest(*_terms(*pair)[1:])), None

    def add(sums: Array, pair: Any) -> tuple[Array, None]:
        mantissa, exponent, _, _ = _terms(*pair)
        return sums + mantissa[0] * _scale(lax.stop_gradient(exponent[0]) - common), None

    pairs = jax.tree.map(lambda leaf: leaf[:, None], (flipped(A), B))
    zeros = jnp.zeros((len(A.mantissa), *B.mantissa.shape[1:]), B.mantissa.dtype)
    common = _common(*lax.scan(highest, (zeros - jnp.inf,) * 2, lax.stop_gradient(pairs))[0])
    return _on_scale(lax.scan(jax.checkpoint(add), zeros, pairs)[0], common)


def _terms(left: Wide, right: Wide) -> tuple[Array, Array, Array, Array]:
    """left[k, i] right[k, j], and where each has a value, and where a first derivative."""
    rows, columns = left.mantissa.shape[1], right.mantissa.shape[1]
    left = jax.tree.map(lambda leaf: spread(leaf, 2, columns), left)
    right = jax.tree.map(lambda leaf: spread(leaf, 1, rows), right)
    live = left.mantissa != 0, right.mantissa != 0
    terms = left.mantissa * right.mantissa, left.exponent + right.exponent
    return *terms, live[0] & live[1], live[0] | live[1]


def _scale(exponent: Array) -> Array:
    """2^exponent, capped so that a zero's huge derivative cannot turn its neighbours' into NaN."""
    return power_of_two(jnp.minimum(exponent, int(0.85 * jnp.finfo(exponent.dtype).maxexp)))


def _total(mantissa: Array, exponent: Array, has_value: Array, has_slope: Any) -> Wide:
    """The sum along the first axis, on the scale of its largest term."""
    exponent = lax.stop_gradient(exponent)
    common = stored(_common(*_highest(exponent, has_value, has_slope)))
    return _on_scale(stored(total(mantissa * stored(_scale(exponent - common[None])))), common)


def _highest(exponent: Array, *wanted: Any) -> tuple[Array, ...]:
    return tuple(largest(jnp.where(where, exponent, -jnp.inf)) for where in wanted)


def _common(of_values: Array, of_slopes: Array) -> Array:
    """A sum of zeros takes the scale of its first derivatives."""
    lowest = jnp.finfo(of_values.dtype).min
    return jnp.where(of_values > -jnp.inf, of_values, jnp.maximum(of_slopes, lowest))


def _on_scale(values: Array, exponent: Array) -> Wide:
    sums = Wide.of(values)
    return Wide(sums.mantissa, sums.exponent + exponent)


def advance(
    columns: Wide, matrix: Float[Array, "s s L"], x: Float[Array, "n L"], discrete: bool, depth: int
) -> Wide:
    """Each column, read as a row, times exp(Qx) or P^x. It has no derivative in x.

    For a step h below the last digit of every x and of 1/q, I + Qh is exp(Qh) to full precision,
    and every x is a whole number of steps. No series is needed.
    """
    x, Q = lax.stop_gradient(x), matrix
    if discrete:
        return _climb(columns, Wide.of(matrix), x, jnp.zeros_like(x[:1]), depth)
    shortest = jnp.where(x > 0, x, jnp.inf).min(0, keepdims=True)
    shortest = jnp.minimum(shortest, 1 / lax.stop_gradient(jnp.abs(Q).max((0, 1)))[None])
    unit = binary_exponent(shortest)
    level = unit - jnp.finfo(Q.dtype).nmant
    rates = Wide.of(Q * jnp.where(Q == 0, power_of_two(unit)[None], 1))
    exponents = jnp.where(Q == 0, -unit[None], rates.exponent) + level[None]
    stays = Wide(1 + rates.mantissa * power_of_two(exponents), jnp.zeros_like(Q))
    on_diagonal = partial(jnp.where, jnp.eye(len(Q), dtype=bool)[..., None])
    step = jax.tree.map(on_diagonal, stays, Wide(rates.mantissa, exponents))
    return _climb(columns, step, x, level, depth)


def nudged(columns: Wide, Q: Array, x: Array) -> Wide:
    """Columns moved on by x - x. Digits have no derivative, so this supplies two."""
    gaps, Q = columns.exponent[:, None] - columns.exponent[None], Q[:, :, None]
    rates, delta = Q * jnp.where(Q == 0, 1, _scale(gaps)), (x - lax.stop_gradient(x))[None]

    def slope(mantissa: Array) -> Array:
        return ((delta * mantissa)[:, None] * rates).sum(0)

    mantissa = columns.mantissa
    return Wide(mantissa + slope(mantissa + slope(mantissa) / 2), columns.exponent)


def _climb(columns: Wide, E: Wide, x: Array, level: Array, depth: int) -> Wide:
    """Each column, read as a row, times E^(x / 2^level), by binary digits.

    The rows of E go along as further columns, so that one product moves the points and squares E.
    """
    size, info = len(E.mantissa), jnp.finfo(x.dtype)
    # Nothing ever leaves the last state, so those zeros have no derivatives to keep in scale.
    never = (jnp.arange(size)[:, None] == size - 1) & (jnp.arange(size)[None] < size - 1)
    E = Wide(E.mantissa, jnp.where(never[..., None], -jnp.inf, E.exponent))

    def step(_: None, fixed: Any, k: Array, both: Wide) -> Wide:
        fraction, places, _ = fixed
        half = fraction * power_of_two(jnp.minimum(places - 1 - k.astype(x.dtype), info.nmant + 1))
        moves = jnp.pad(half - jnp.floor(half) >= 0.5, ((size, 0), (0, 0)), constant_values=True)
        moved = product(jax.tree.map(lambda leaf: leaf[:, :size], both), both)
        # The square is rescaled to stay stochastic, as in the plain arithmetic.
        mass = total(moved.mantissa[:, :size] * power_of_two(moved.exponent[:, :size]))
        moved = moved.times(lax.stop_gradient(lax.pad(1 / mass, one, points))[None])
        return jax.tree.map(partial(jnp.where, moves[None]), moved, both)

    one, points = x.dtype.type(1), ((0, len(x), 0), (0, 0, 0))
    fraction, top = Wide.of(x)
    levels = worst(jnp.where(x > 0, top - level + 1, 0)).astype(jnp.int32)
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=1), flipped(E), columns)
    fixed = fraction, top - level, levels
    both = loop(step, lambda fixed, k, _: k < fixed[2], None, fixed, both, depth)
    return Wide(both.mantissa[:, size:], lax.stop_gradient(both.exponent[:, size:]))
