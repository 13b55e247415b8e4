"""The wide arithmetic: numbers with an exponent of their own, which cannot underflow.

Far in the tail and near zero, the entries of exp(Qx) differ by more than floating point can span,
and no scaling of rows or columns holds them all. Here every entry has its own scale. That is slow,
so only the points that the plain arithmetic lost come here. Arrays are laid out as they are there.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linear import binary_exponent, power_of_two, safe_divide
from .._core.transforms.loops import checkpointed_while, overall_max
from .._core.transforms.primitives import materialized
from .products import LONG_SUM, max_of_rows, repeat_along, sum_along, transposed

# A scale is held to this share of the range of exponents, which leaves room to multiply by it.
_HIGHEST_SCALE = 0.85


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
        """The products, entry by entry, with a plain factor of moderate size."""
        return Wide(self.mantissa * factor, self.exponent)

    def total(self) -> "Wide":
        """The sum along the first axis."""
        return _sum(_Terms(self.mantissa, self.exponent, self.mantissa != 0, True))

    def over(self, other: "Wide") -> Array:
        """The ratio to `other`, as a plain array."""
        return safe_divide(self.mantissa, other.mantissa) * _scale(self.exponent - other.exponent)

    def log(self) -> Array:
        """The logarithms of a `total`. Zero's is minus infinity, with derivative zero."""
        is_zero = self.mantissa == 0
        logs = jnp.log(jnp.where(is_zero, 1, self.mantissa)) + self.exponent * math.log(2)
        return jnp.where(is_zero, -jnp.inf, logs)


class _Terms(NamedTuple):
    """The terms of a sum along the first axis, and which can have a value or a first derivative."""

    mantissa: Array
    exponent: Array
    has_value: Array
    has_derivative: Array | bool

    def highest_exponents(self) -> tuple[Array, Array]:
        """The highest among the terms with a value, and among those with a derivative."""
        exponent = lax.stop_gradient(self.exponent)
        return (
            max_of_rows(jnp.where(self.has_value, exponent, -jnp.inf)),
            max_of_rows(jnp.where(self.has_derivative, exponent, -jnp.inf)),
        )


def product(A: Wide, B: Wide) -> Wide:
    """The matrix product A B, for each chain."""
    if len(B.mantissa) <= LONG_SUM:
        return _sum(_terms(transposed(A), B))

    # Term by term, since all at once would take the cube of the size in memory.
    def raise_highest(
        highest: tuple[Array, Array], pair: tuple[Wide, Wide]
    ) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(jnp.maximum, highest, _terms(*pair).highest_exponents()), None

    def add(sums: Array, pair: tuple[Wide, Wide]) -> tuple[Array, None]:
        term = _terms(*pair)
        return sums + term.mantissa[0] * _scale(lax.stop_gradient(term.exponent[0]) - common), None

    pairs = jax.tree.map(lambda leaf: leaf[:, None], (transposed(A), B))
    zeros = jnp.zeros((len(A.mantissa), *B.mantissa.shape[1:]), B.mantissa.dtype)
    highest, _ = lax.scan(raise_highest, (zeros - jnp.inf,) * 2, lax.stop_gradient(pairs))
    common = _common_exponent(*highest)
    sums, _ = lax.scan(jax.checkpoint(add), zeros, pairs)
    return _on_scale(sums, common)


def advance(
    columns: Wide,
    matrix: Float[Array, "s s L"],
    x: Float[Array, "n L"],
    discrete: bool,
    checkpoints: int,
) -> Wide:
    """Each column, read as a row, times exp(Qx) or P^x. It has no derivative in x.

    For a step h below the last digit of every x and of 1/q, I + Qh is exp(Qh) to full precision,
    and every x is a whole number of steps. No series is needed.
    """
    x = lax.stop_gradient(x)
    if discrete:
        return _times_power(columns, Wide.of(matrix), x, jnp.zeros_like(x[:1]), checkpoints)
    Q = matrix
    shortest = jnp.where(x > 0, x, jnp.inf).min(0, keepdims=True)
    shortest = jnp.minimum(shortest, 1 / lax.stop_gradient(jnp.abs(Q).max((0, 1)))[None])
    log_shortest = binary_exponent(shortest)
    log_step = log_shortest - jnp.finfo(Q.dtype).nmant
    # A rate of zero gets the scale of 1 / shortest for its derivatives, whatever the unit of time.
    rates = Wide.of(Q * jnp.where(Q == 0, power_of_two(log_shortest)[None], 1))
    exponents = jnp.where(Q == 0, -log_shortest[None], rates.exponent) + log_step[None]
    stays = Wide(1 + rates.mantissa * power_of_two(exponents), jnp.zeros_like(Q))
    on_diagonal = partial(jnp.where, jnp.eye(len(Q), dtype=bool)[..., None])
    step = jax.tree.map(on_diagonal, stays, Wide(rates.mantissa, exponents))
    return _times_power(columns, step, x, log_step, checkpoints)


def with_time_derivative(columns: Wide, Q: Array, x: Array) -> Wide:
    """The same columns, with the first two derivatives in x that `advance` lacks.

    They are moved on by a time of zero that has the derivative of x, by Taylor's series.
    """
    gaps = columns.exponent[:, None] - columns.exponent[None]
    rates = Q[:, :, None] * jnp.where(Q[:, :, None] == 0, 1, _scale(gaps))
    zero = (x - lax.stop_gradient(x))[None]

    def change(mantissa: Array) -> Array:
        return ((zero * mantissa)[:, None] * rates).sum(0)

    mantissa = columns.mantissa
    return Wide(mantissa + change(mantissa + change(mantissa) / 2), columns.exponent)


def _times_power(columns: Wide, E: Wide, x: Array, log_step: Array, checkpoints: int) -> Wide:
    """Each column, read as a row, times E^(x / 2^`log_step`), by binary digits.

    The rows of E go along as further columns, so that one product moves the points and squares E.
    """
    states = len(E.mantissa)
    # Nothing ever leaves the last state, so those zeros have no derivatives to keep in scale.
    index = jnp.arange(states)
    is_impossible = (index[:, None] == states - 1) & (index[None] < states - 1)
    E = Wide(E.mantissa, jnp.where(is_impossible[..., None], -jnp.inf, E.exponent))

    def apply_digit(_: None, fixed: tuple[Wide, Array], k: Array, both: Wide) -> Wide:
        steps, _digits = fixed
        # Below its mantissa a number has only zeros, so a longer shift would merely overflow.
        shift = jnp.minimum(steps.exponent - 1 - k.astype(x.dtype), jnp.finfo(x.dtype).nmant + 1)
        shifted = steps.mantissa * power_of_two(shift)
        has_digit = shifted - jnp.floor(shifted) >= 0.5
        is_moved = jnp.pad(has_digit, ((states, 0), (0, 0)), constant_values=True)
        moved = product(jax.tree.map(lambda leaf: leaf[:, :states], both), both)
        # The square is rescaled to stay stochastic, as in the plain arithmetic.
        mass = sum_along(moved.mantissa[:, :states] * power_of_two(moved.exponent[:, :states]))
        factor = lax.pad(1 / mass, x.dtype.type(1), ((0, len(x), 0), (0, 0, 0)))
        moved = moved.times(lax.stop_gradient(factor)[None])
        return jax.tree.map(partial(jnp.where, is_moved[None]), moved, both)

    time = Wide.of(x)
    steps = Wide(time.mantissa, time.exponent - log_step)
    digits = overall_max(jnp.where(x > 0, steps.exponent + 1, 0)).astype(jnp.int32)
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=1), transposed(E), columns)
    both = checkpointed_while(
        apply_digit, lambda fixed, k, _: k < fixed[1], None, (steps, digits), both, checkpoints
    )
    return Wide(both.mantissa[:, states:], lax.stop_gradient(both.exponent[:, states:]))


def _terms(left: Wide, right: Wide) -> _Terms:
    """The terms left[k, i] right[k, j]."""
    rows = left.mantissa.shape[1]
    columns = right.mantissa.shape[1]
    left = jax.tree.map(lambda leaf: repeat_along(leaf, 2, columns), left)
    right = jax.tree.map(lambda leaf: repeat_along(leaf, 1, rows), right)
    has_left = left.mantissa != 0
    has_right = right.mantissa != 0
    return _Terms(
        left.mantissa * right.mantissa,
        left.exponent + right.exponent,
        has_value=has_left & has_right,
        has_derivative=has_left | has_right,
    )


def _sum(terms: _Terms) -> Wide:
    """The sum along the first axis, on the scale of its largest term."""
    common = materialized(_common_exponent(*terms.highest_exponents()))
    scales = materialized(_scale(lax.stop_gradient(terms.exponent) - common[None]))
    return _on_scale(materialized(sum_along(terms.mantissa * scales)), common)


def _common_exponent(of_values: Array, of_derivatives: Array) -> Array:
    """The exponent of a sum. A sum of zeros takes the scale of its first derivatives."""
    lowest = jnp.finfo(of_values.dtype).min
    return jnp.where(of_values > -jnp.inf, of_values, jnp.maximum(of_derivatives, lowest))


def _scale(exponent: Array) -> Array:
    """2^exponent, capped so that a zero's huge derivative cannot turn its neighbours' into NaN."""
    highest = int(_HIGHEST_SCALE * jnp.finfo(exponent.dtype).maxexp)
    return power_of_two(jnp.minimum(exponent, highest))


def _on_scale(values: Array, exponent: Array) -> Wide:
    """The numbers `values` * 2^`exponent`."""
    sums = Wide.of(values)
    return Wide(sums.mantissa, sums.exponent + exponent)
