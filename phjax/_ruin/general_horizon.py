"""Ruin within a horizon under Poisson arrivals of any claims.

Let L be the Laplace transform of the claims' `sf`, and discount the time of ruin at a rate d. In
the capital, ruin then has the transform

    rate (L(r) - L(s)) / (premium s - d - rate s L(s)),

where r is Lundberg's root (Gerber and Shiu, 1998, "On the time value of ruin"). A Fourier series in
d undoes the discount. What is left is a transform in the capital like any other. Ruin by the first
claim has the sharpest corners, so it is taken out and integrated directly. Where
the corners of later claims still keep the series from converging, a lattice takes over.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float

from .._aggregate.accuracy import Tolerances
from .._aggregate.series import cuts_for, fourier_sums, octaves, waves_at
from .._aggregate.sums import Ripple
from .._aggregate.transform import Grid, as_complex, damping, grid_ends, sample_table, spectrum
from .._core.inputs import nan_unless
from .._core.linear import dot, straight_through
from .._core.programs import wants_fallback
from .._core.transforms.dynamic_sum import dynamic_sum
from .._distributions.tables.table import SurvivalTable, tabulate
from .general_claims import PoissonModel
from .lattice_horizon import ruin_on_lattices
from .lundberg_roots import find_roots

# The series in time has so many terms. It is cut off smoothly around the first of `_CUTS`, and
# around the others as a check.
_TERMS = 96
_CUTS = (76, 62, 50)
_CUT_WIDTH = 5.0
# After so many mean waits, the chance that no claim has come is below rounding.
_LONGEST_WAIT = 40
# The integral over that wait is cut at these shares of the longest.
_WAIT_CUTS = 0.5 ** np.arange(1, 4)
# Premiums lift the reserve above its start, so claims matter up to two periods of the capital.
_EXTENT = 8
# The series in time sees a rhythm of the claims that beats up to so many times within the horizon.
# One that beats more often than the second number is too faint to matter.
_SEEN_BEATS = 8
_FAINT_BEATS = 2000


class _Reserve(NamedTuple):
    """A model and a horizon.

    Attributes:
        paying_rate: The rate of the claims that are not zero.
        corners: Those of the claims, with zero for one that is infinite.
        atoms: The probability of a claim at each.
    """

    table: SurvivalTable
    rate: Float[Array, ""]
    paying_rate: Float[Array, ""]
    premium: Float[Array, ""]
    horizon: Float[Array, ""]
    corners: Float[Array, " corners"]
    atoms: Float[Array, " corners"]

    @classmethod
    def of(cls, model: PoissonModel, horizon: Array) -> Self:
        """A horizon or a premium of zero stands as one that is too small to matter."""
        table = tabulate(model.claims)
        tolerances = Tolerances.of(horizon.dtype)
        paying_rate = model.arrival_rate * table.paid
        wait = 1 / jnp.where(paying_rate > 0, lax.stop_gradient(paying_rate), 1)
        horizon = straight_through(jnp.maximum(horizon, tolerances.eps * wait), horizon)
        least = lax.stop_gradient(tolerances.root * table.unit / jnp.maximum(horizon, wait))
        premium = straight_through(jnp.maximum(model.premium_rate, least), model.premium_rate)
        corners = jnp.where(table.corners < jnp.inf, table.corners, 0)
        atoms = table.drops(np.zeros(1))[0][:, 0]
        return cls(table, model.arrival_rate, paying_rate, premium, horizon, corners, atoms)


class _Terms(NamedTuple):
    """The terms of the series in time.

    Attributes:
        weights: Those that give the function of time, and two rows that must give zero.
        L_at_roots: L at Lundberg's root for each discount.
        L_at_first: L at what takes the root's place in ruin by the first claim.
    """

    discounts: Complex[Array, " terms"]
    weights: Complex[Array, "3 terms"]
    L_at_roots: Complex[Array, " terms"]
    L_at_first: Complex[Array, " terms"]


def ruin_within(
    model: PoissonModel, capitals: Float[Array, " k"], horizon: Float[Array, ""]
) -> Array:
    """P(ruin by `horizon`), for finite non-negative arguments. NaN where it does not converge."""
    reserve = _Reserve.of(model, horizon)
    values, converged = _by_series(reserve, capitals)
    converged &= ~_hides_rhythm(*lax.stop_gradient((reserve, values)))
    if wants_fallback():
        # A last place at zero stands for no atom, and wins over any that is mere rounding.
        places = jnp.pad(reserve.corners, (0, 1))
        heaviest = places[jnp.argmax(jnp.pad(reserve.atoms, (0, 1), constant_values=1e-12))]
        on_lattices, is_found = ruin_on_lattices(
            reserve.table,
            reserve.rate / reserve.premium,
            reserve.premium * reserve.horizon,
            heaviest,
            capitals,
            ~converged,
        )
        values, converged = jnp.where(is_found, on_lattices, values), converged | is_found
    values = nan_unless(values, converged & model.claims._is_valid)
    return straight_through(jnp.where(horizon == 0, 0, values), values)


def _by_series(reserve: _Reserve, capitals: Array) -> tuple[Array, Array]:
    """The probabilities, and whether both series have converged."""
    intensity = reserve.rate / reserve.premium
    tolerance = Tolerances.of(capitals.dtype).within_horizon
    discounts, weights = _series_in_time(reserve.horizon)
    roots = find_roots(reserve.table, reserve.rate, reserve.premium, discounts)
    first_roots = (discounts + as_complex(reserve.paying_rate)) / as_complex(reserve.premium)
    L_at_first = roots.transform_at(first_roots)
    terms = _Terms(discounts, weights * as_complex(intensity), roots.L, L_at_first)
    # After a first claim that does not ruin, an atom at c still makes a kink: this times min(u, c).
    kink = dot(terms.weights, roots.L).real * intensity
    poles = lax.stop_gradient(jnp.stack([roots.r[0], first_roots[0]]).real)

    info = jnp.finfo(capitals.dtype)
    x = jnp.clip(capitals, float(info.tiny) ** 0.3, float(info.max) ** 0.4)
    rest, error = _in_capital(reserve, terms, kink, poles, x, capitals > 0, 1)
    is_rough = (error > tolerance) & (capitals > 0)
    finer, finer_error = _in_capital(reserve, terms, kink, poles, x, is_rough, 8)
    rest, error = jnp.where(is_rough, finer, rest), jnp.where(is_rough, finer_error, error)
    rest += kink[0] * dot(jnp.minimum(capitals[:, None], reserve.corners[None]), reserve.atoms)

    # From a capital of zero the transform needs no inversion, nor does its derivative there.
    at_zero = dot(terms.weights, roots.L - L_at_first).real
    derivative_at_zero = dot(terms.weights[0], first_roots * (roots.L - L_at_first)).real
    rest = jnp.where(capitals == 0, at_zero[0] + capitals * derivative_at_zero, rest)
    error = jnp.where(capitals == 0, jnp.abs(at_zero[1:]).max(), error)
    converged = (error <= tolerance) & roots.converged & reserve.table.is_trusted(capitals)
    return _by_first_claim(reserve, capitals) + rest, converged


def _in_capital(
    reserve: _Reserve,
    terms: _Terms,
    kink: Array,
    poles: Array,
    x: Array,
    is_wanted: Array,
    refinement: int,
) -> tuple[Array, Array]:
    """Ruin by a later claim, less its kinks, at the wanted capitals; and about its error."""
    ends = grid_ends(x)
    group, count = octaves(is_wanted, ends)

    def on_grid(number: Array) -> tuple[Array, Array]:
        is_member = group == number
        end = ends[jnp.argmax(is_member)]
        grid = Grid(end, _tilt_past(poles, damping(x.dtype) / (4 * end)), refinement, _EXTENT)
        period = as_complex(grid.period)
        s = grid.points / period
        L = spectrum(sample_table(reserve.table, grid), grid).transform * period
        # The series in time runs over both halves of its line.
        upper_half = _after_first_claim(reserve, terms, s, L)
        lower_half = _after_first_claim(reserve, _Terms(*map(jnp.conj, terms)), s, L)
        reached = -jnp.expm1(-s[:, None] * as_complex(reserve.corners)[None])
        of_kinks = (
            as_complex(kink)[:, None] * (dot(reached, as_complex(reserve.atoms)) / s**2)[None]
        )
        rows = ((upper_half + lower_half) / 2 - of_kinks) / period
        cut, band = cuts_for(refinement, x.dtype)
        share = jnp.where(is_member, x / grid.period, 0)
        weighted = jnp.concatenate([cut[None] * rows, band[None] * rows[:1]])
        sums = fourier_sums(weighted, waves_at(share, len(s)))
        growth = 2 * jnp.exp(grid.points[0].real * share)
        error = jnp.maximum(jnp.abs(sums[1:3].real).max(0), jnp.abs(lax.stop_gradient(sums[3])))
        found = jnp.where(is_member[None], jnp.stack([sums[0].real, error]) * growth[None], 0)
        return found[0], lax.stop_gradient(found[1])

    return dynamic_sum(on_grid, count, in_turn=refinement > 1)


def _tilt_past(poles: Array, real_part: Array) -> Array:
    """A tilt near zero that keeps the line of integration away from points where it has 0 / 0."""
    # These lie further apart than twice the distance to keep, so a pole can spoil only one.
    options = -0.1 * real_part * lax.iota(poles.dtype, len(poles) + 1)
    gaps = jnp.abs((real_part - options)[:, None] - poles[None])
    return options[jnp.argmax((gaps > 0.04 * real_part).all(1))]


def _hides_rhythm(reserve: _Reserve, values: Array) -> Array:
    """Whether similar claims make ruin come in beats, too quick for the series in time to see."""
    ripple = Ripple.of(reserve.table)
    beats = reserve.premium * reserve.horizon / ripple.size
    claims = jnp.maximum(reserve.paying_rate * reserve.horizon, 1)
    # A beat holds about 1 / beats of the probability, which swings by an eighth of that.
    swing = values * ripple.likeness**claims / (8 * beats)
    tolerance = Tolerances.of(values.dtype).within_horizon
    return (beats > _SEEN_BEATS) & (beats < _FAINT_BEATS) & (swing > tolerance)


def _series_in_time(horizon: Array) -> tuple[Complex[Array, " terms"], Complex[Array, "3 terms"]]:
    """The discounts, and the weights that give a function of time; then two that must give zero."""
    k = lax.iota(horizon.dtype, _TERMS)
    # This leaves an error of 1e-7 from the next period, and magnifies rounding by 3000.
    in_time = -0.44 * math.log(jnp.finfo(horizon.dtype).eps)
    points = lax.complex(jnp.full_like(k, in_time / 2), math.pi * k)
    cuts = [erfc((k - cut) / _CUT_WIDTH) / 2 for cut in _CUTS]
    signs = math.exp(in_time / 2) * jnp.where(k == 0, 0.5, 1 - 2 * (k % 2))
    weights = jnp.stack([cuts[0], *(cuts[0] - cut for cut in cuts[1:])]) * signs[None]
    return points / as_complex(horizon), as_complex(weights) / points[None]


def _after_first_claim(reserve: _Reserve, terms: _Terms, s: Array, L: Array) -> Array:
    """The transform in the capital of ruin by a later claim, summed over these terms in time."""
    s, L = s[None], L[None]
    discounts = terms.discounts[:, None] / as_complex(reserve.premium)
    intensity = as_complex(reserve.rate / reserve.premium)
    paying_intensity = as_complex(reserve.paying_rate / reserve.premium)
    by_any = (terms.L_at_roots[:, None] - L) / (s * (1 - intensity * L) - discounts)
    by_first = (terms.L_at_first[:, None] - L) / (s - discounts - paying_intensity)
    return dot(terms.weights, by_any - by_first)


def _by_first_claim(reserve: _Reserve, capitals: Array) -> Array:
    """The chance that the first claim ruins within the horizon."""
    rate = jnp.where(reserve.paying_rate > 0, reserve.paying_rate, 1 / reserve.horizon)
    longest = jnp.where(
        rate * reserve.horizon < _LONGEST_WAIT, reserve.horizon, _LONGEST_WAIT / rate
    )
    income = reserve.premium * longest

    def from_capital(capital: Array) -> Array:
        cuts = lax.stop_gradient(capital + income * _WAIT_CUTS.astype(income.dtype))
        x, weights = reserve.table.cut_rule(capital, capital + income, cuts)
        waits = jnp.where(weights == 0, 0, x - capital) / reserve.premium
        return dot(weights, jnp.exp(-rate * waits)) / reserve.premium

    # An income that is lost in the rounding of the capital leaves the reserve where it is.
    is_still = income < float(jnp.finfo(income.dtype).eps) ** 0.5 * capitals
    if_still = reserve.table.sf(capitals + income / 2) * -jnp.expm1(-rate * longest) / rate
    return reserve.rate * jnp.where(is_still, if_still, jax.vmap(from_capital)(capitals))
