"""The roots of Lundberg's equation when time is discounted, for any claims.

With L the Laplace transform of the claims' `sf`, the equation for a discount d is

    r (premium - rate L(r)) = d,

and it has one root r with a positive real part.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex

from .._aggregate.transform import Grid, as_complex, grid_ends, sample_table
from .._core.linear import dot
from .._core.roots import search_root
from .._distributions.tables.table import SurvivalTable

# The real root only sets the grid and starts Newton's method, so it needs few digits.
_ROUGH = 1e-4
# From there, Newton's method needs about half as many steps for the complex roots.
_NEWTON_STEPS = 14
# Cells so many times finer than the coarsest resolve the waves of the last root.
_REFINEMENT = 2


class Roots(NamedTuple):
    """The root r for each discount, L there, the rule that gave it, and if all converged."""

    r: Complex[Array, " terms"]
    L: Complex[Array, " terms"]
    sizes: Complex[Array, " nodes"]
    weights: Complex[Array, " nodes"]
    converged: Bool[Array, ""]

    def transform_at(self, s: Complex[Array, " terms"]) -> Complex[Array, " terms"]:
        """L at points that lie no further left than the roots."""
        return dot(jnp.exp(-s[:, None] * self.sizes[None]), self.weights)


class _Equation(NamedTuple):
    """The equations for all discounts, with L as a sum of `weights` times exp(-r `sizes`)."""

    sizes: Complex[Array, " nodes"]
    weights: Complex[Array, " nodes"]
    rate: Complex[Array, ""]
    premium: Complex[Array, ""]
    discounts: Complex[Array, " terms"]

    def newton_step(self, r: Array) -> tuple[Array, Array]:
        """What Newton's method subtracts from r, and L at the result, to first order."""
        waves = jnp.exp(-r[:, None] * self.sizes[None])
        L = dot(waves, self.weights)
        dL = -dot(waves, self.weights * self.sizes)
        residual = r * (self.premium - self.rate * L) - self.discounts
        step = residual / (self.premium - self.rate * (L + r * dL))
        return step, L - dL * step


def find_roots(table: SurvivalTable, rate: Array, premium: Array, discounts: Array) -> Roots:
    """The roots for `discounts` on a vertical line, of which the first is real."""
    eps = float(jnp.finfo(rate.dtype).eps)
    real_discount = lax.stop_gradient(discounts[0].real)
    real_root = _real_root(*lax.stop_gradient((table, rate, premium)), real_discount)
    # The grid ends at 1.5 times this or more, where exp(-r x) has fallen below the promised error.
    reach = -0.5 * math.log(eps) / real_root
    grid = Grid(grid_ends(reach), jnp.zeros_like(reach), _REFINEMENT)
    samples = sample_table(table, grid)
    sizes = as_complex(jnp.pad(grid.nodes.ravel(), (0, 1)))
    weights = as_complex(jnp.append(samples.weights, samples.at_zero) * grid.period)
    equation = _Equation(sizes, weights, as_complex(rate), as_complex(premium), discounts)
    fixed = lax.stop_gradient(equation)
    tolerance = eps**0.4  # The two steps after the loop square that error twice.

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, _, steps = state
        step, _ = fixed.newton_step(r)
        r -= step
        change = (jnp.abs(step) / jnp.abs(r)).max()
        # No root lies to the left of the real one, and the grid is too short for a trial there.
        return lax.complex(jnp.maximum(r.real, 0.9 * real_root), r.imag), change, steps + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, change, steps = state
        return (change > tolerance) & (steps < _NEWTON_STEPS)

    guess = fixed.discounts * as_complex(real_root / real_discount)
    r, change, _ = lax.while_loop(goes_on, improve, (guess, jnp.ones_like(real_root), jnp.int32(0)))
    # Two more steps bring the first and second derivatives.
    r -= equation.newton_step(r)[0]
    _, L = equation.newton_step(r)
    return Roots(r, L, sizes, weights, (change <= tolerance) & table.is_trusted(reach))


def _real_root(table: SurvivalTable, rate: Array, premium: Array, discount: Array) -> Array:
    sizes, weights = table.rule(jnp.zeros_like(rate), jnp.full_like(rate, jnp.inf))

    def residual(r: Array) -> Array:
        L = dot(weights, jnp.exp(-r * sizes))
        return jnp.log(r * premium / (discount + r * rate * L))

    return search_root(residual, discount / premium, _ROUGH)
