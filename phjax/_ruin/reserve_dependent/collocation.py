"""One step of z' = (T + r(x) e pi) z, and the integral of g = r(x) pi z, by Radau collocation.

The method is implicit and L-stable, so fast phases do not shorten the step, and of so high an order
that the polynomial through its nodes can be read at any point between them. See Hairer and Wanner
(1996), "Solving Ordinary Differential Equations II", section IV.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Legendre, chebyshev

from ..._core.linear import diagonal, dot

# A step then has order 23, and its polynomial alone keeps 1e-8 over several mean claims.
STAGES = 12

# On [-1, 1]. The first is the step's starting point, and the others are Radau's.
_POINTS = np.r_[-1, (Legendre.basis(STAGES) - Legendre.basis(STAGES - 1)).roots().real[:-1], 1]
NODES = (_POINTS + 1) / 2

# These take values at the nodes to Chebyshev coefficients, to slopes at Radau's nodes, and to the
# coefficients of the integral from a point to the end of the step.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, STAGES))
_TO_SLOPES = 2 * np.array([Chebyshev(c).deriv()(_POINTS[1:]) for c in _TO_SERIES.T[1:]]).T
_TO_REMAINDER = chebyshev.chebint(
    np.linalg.inv(chebyshev.chebvander(_POINTS[1:], STAGES - 1)), lbnd=1, scl=-0.5
)


class CollocationStep(NamedTuple):
    """z at the end, the integral of g from any point to the end, and the step's relative error."""

    z: Float[Array, "p k"]
    remainder: Float[Array, "terms k"]
    error: Float[Array, ""]


def collocate(
    z: Float[Array, "p k"],
    width: Float[Array, ""],
    r: Float[Array, " nodes"],
    pi: Float[Array, " p"],
    T: Float[Array, "p p"],
    times: Float[Array, " p"],
) -> CollocationStep:
    """Advance k columns z by `width`, given r at the `NODES`. `times` is pi (-T)^-1."""
    phases = len(pi)
    dtype = z.dtype
    A = width * (T[None] + r[1:, None, None] * pi[None, None])
    # At every stage, the slope of the polynomial through the changes in z must equal A z.
    slopes = jnp.kron(_TO_SLOPES.astype(dtype), jnp.eye(phases, dtype=dtype))
    system = slopes.reshape(STAGES, phases, STAGES, phases)
    system -= np.eye(STAGES, dtype=dtype)[:, None, :, None] * A[:, :, None, :]
    # Pivoting compares rows. Bring fast and slow phases to one size, and shrink those that are
    # seldom visited: z may be far larger there, and their rounding must not spread to the others.
    visits = jnp.maximum(-times * diagonal(T), jnp.finfo(dtype).eps ** 2)
    size = lax.stop_gradient((1 - width * diagonal(T)) / visits)[None, :, None]
    changes = jnp.linalg.solve(
        (system / size[..., None]).reshape(STAGES * phases, -1),
        (dot(A, z) / size).reshape(STAGES * phases, -1),
    )
    path = z[None] + jnp.pad(changes.reshape(STAGES, *z.shape), ((1, 0), (0, 0), (0, 0)))
    g = r[:, None] * dot(pi, path)
    remainder = width * dot(_TO_REMAINDER.astype(dtype), g[1:])

    # An error in z matters as far as it feeds the integral of g that is still to come.
    to_come = r.max() * times
    error = width * _roughness(g) + _roughness(to_come[None, :, None] * path)
    scale = width * jnp.abs(g[-1]).sum() + dot(to_come, jnp.abs(path[-1])).sum()
    return CollocationStep(
        path[-1], remainder, lax.stop_gradient(error / jnp.where(scale > 0, scale, 1))
    )


def series_at(series: Float[Array, "... terms k"], fraction: Array) -> Float[Array, "... k"]:
    """A Chebyshev series at this fraction of its step, by Clenshaw's recurrence."""
    x = 2 * fraction[..., None] - 1
    later = latest = jnp.zeros_like(series[..., 0, :])
    for order in range(STAGES, 0, -1):
        later, latest = latest, series[..., order, :] + 2 * x * latest - later
    return series[..., 0, :] + x * latest - later


def _roughness(values: Array) -> Array:
    """The size of the last two Chebyshev coefficients of values at the nodes."""
    last = _TO_SERIES[-2:].astype(values.dtype)
    return jnp.abs(dot(last, values.reshape(len(NODES), -1))).sum()
