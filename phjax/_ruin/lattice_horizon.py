"""Ruin within a horizon for claims on a lattice, which suits claims with atoms and a short range.

Rounded so that every limited mean is kept, claims give an error of the order of the step squared,
and extrapolation removes it. On the lattice, Seal's formula is exact: the reserve survives if it
ends above zero, unless it has come up through zero for a last time and stayed there since. See
Lefèvre and Loisel (2008), "On finite-time ruin probabilities for classical risk models".

Time counts in premium earned. Ruin has kinks where the capital, or the capital and all the income,
is a multiple of an atom. With the heaviest atom on the lattice, no interpolation crosses those.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._aggregate.accuracy import Tolerances
from .._aggregate.transform import as_complex
from .._core.linear import dot
from .._core.transforms.dynamic_sum import dynamic_sum
from .._distributions.tables.table import SurvivalTable

# The numbers of steps to try. Each is a square, and costs sixteen times the one before.
_SIZES = (1024, 4096, 16384)
# A size is tried with these multiples of its step, and a parabola spans two of the largest.
_STRIDES = np.array([1, 2, 4])
_BLOCK = 2 * int(_STRIDES[-1])


def ruin_on_lattices(
    table: SurvivalTable,
    intensity: Float[Array, ""],
    income: Float[Array, ""],
    atom: Float[Array, ""],
    capitals: Float[Array, " n"],
    is_wanted: Bool[Array, " n"],
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """Ruin until the `income` is earned, at the wanted capitals; and where it has converged.

    `intensity` is the number of claims for each unit of it. `atom` is zero if there is none.
    """
    tolerance = Tolerances.of(capitals.dtype).within_horizon
    values = jnp.zeros_like(capitals)
    is_found = jnp.zeros(len(capitals), bool)
    for size in _SIZES:
        is_open = is_wanted & ~is_found & table.is_trusted(capitals + income)
        order = jnp.argsort(~is_open)

        def at_capital(number: Array, size: int = size, order: Array = order) -> Array:
            point = order[number]
            found = _extrapolated(table, intensity, income, atom, capitals[point], size)
            return jnp.zeros((2, len(capitals)), capitals.dtype).at[:, point].set(found)

        found, error = dynamic_sum(at_capital, is_open.sum(), in_turn=True)
        is_new = is_open & (error <= tolerance)
        values, is_found = jnp.where(is_new, found, values), is_found | is_new
    return values, is_found


def _extrapolated(
    table: SurvivalTable, intensity: Array, income: Array, atom: Array, capital: Array, size: int
) -> Float[Array, "2"]:
    """The probability of ruin, and about its error."""
    least = lax.stop_gradient(capital + income) / (size - 2 * _BLOCK)
    steps_to_atom = _BLOCK * jnp.floor(lax.stop_gradient(atom) / least / _BLOCK)
    is_on_lattice = steps_to_atom > 0
    step = jnp.where(is_on_lattice, atom / jnp.where(is_on_lattice, steps_to_atom, 1), least)

    def on_lattice(step: Array) -> Array:
        return _ruin(table, intensity, step, capital / step, (capital + income) / step, size)

    found = lax.map(on_lattice, step * _STRIDES.astype(step.dtype))
    finer, coarser = found[:2] + (found[:2] - found[1:]) / 3
    # An error of the next order falls eight times from one to the other. A rounded atom's does not.
    error = jnp.abs(finer - coarser) / jnp.where(is_on_lattice | (atom == 0), 4, 1)
    is_long_enough = income >= 2 * _BLOCK * step
    return jnp.stack([finer, lax.stop_gradient(jnp.where(is_long_enough, error, jnp.inf))])


def _ruin(
    table: SurvivalTable, intensity: Array, step: Array, start: Array, end: Array, size: int
) -> Float[Array, ""]:
    """On one lattice, for a reserve that would rise from `start` to `end` steps without claims."""
    dtype = step.dtype
    edges = step * lax.iota(dtype, size + 1)
    mean_sf = table.integral(edges[:-1], edges[1:]) / step

    # Generating functions are taken at z = exp(-s), damped so that what wraps around is negligible.
    damping = -0.66 * math.log(jnp.finfo(dtype).eps)
    k = lax.iota(dtype, size + 1)
    s = lax.complex(jnp.full_like(k, damping), 2 * math.pi * k) / (2 * size)
    sums = -1 / jnp.expm1(-s)  # It takes probabilities to their running sums.
    of_sf = jnp.fft.rfft(mean_sf * jnp.exp(-s[0].real * k[:-1]), 2 * size)
    # For each step of income: the log generating function of its claims, less the step.
    rate = s - as_complex(intensity * step) * of_sf / sums
    weights = as_complex(jnp.where((k == 0) | (k == size), 0.5, 1).astype(dtype) / size)

    starts, start_weights = _parabola(start)
    ends, end_weights = _parabola(end)
    from_starts = weights[None] * jnp.exp(as_complex(starts)[:, None] * s[None])
    rows = jnp.concatenate([from_starts, (weights * jnp.exp(-s) * sums**2)[None]])
    series = _power_sums(rows, rate, size)
    # After i steps: the chance to be at zero from each start, and to have survived from zero.
    i = lax.iota(jnp.int32, size)
    at_zero = jnp.where((i > 0)[None], series[:3], 0)
    survives = jnp.where(i == 0, 1, series[3] / jnp.maximum(k[:-1], 1))

    steps = jnp.maximum(ends[None] - starts[:, None], 0)
    waves = jnp.exp(as_complex(steps)[..., None] * rate[None, None])
    ends_solvent = (waves * (from_starts * sums[None])[:, None]).real.sum(-1)
    left = steps.astype(jnp.int32)[..., None] - i[None, None]
    recovered = jnp.where(left >= 0, at_zero[:, None] * survives[jnp.maximum(left, 0)], 0).sum(-1)
    return 1 - dot(start_weights, dot(ends_solvent - recovered, end_weights))


def _parabola(place: Array) -> tuple[Float[Array, "3"], Float[Array, "3"]]:
    """Three neighbouring lattice points from an even one on, and the weights that interpolate."""
    first = 2 * jnp.floor(lax.stop_gradient(place) / 2)
    t = place - first
    weights = jnp.stack([(t - 1) * (t - 2) / 2, t * (2 - t), t * (t - 1) / 2])
    return first + lax.iota(t.dtype, 3), weights


def _power_sums(
    rows: Complex[Array, "rows k"], logs: Array, count: int
) -> Float[Array, "rows count"]:
    """The real parts of the sums over k of rows[k] exp(i logs[k]), for i below a square `count`."""
    side = math.isqrt(count)
    exponents = as_complex(lax.iota(logs.real.dtype, side))[:, None] * logs[None]
    fine, coarse = jnp.exp(exponents), jnp.exp(side * exponents)
    return lax.map(lambda row: dot(coarse * row[None], fine.T).real.ravel(), rows)
