"""The Laplace transform of a survival function, at many points of a vertical line.

The range is cut into equal cells, each with Gauss's nodes, so that one FFT for each node gives all
the points. A cell may hold any detail, or all of the law: its integral is taken on the panels of
the table, and the weights are then moved to the cell's own nodes, which keeps their moments.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from .._core.linear import binary_exponent, clip, dot, power_of_two
from .._core.quadrature import coefficients, gauss
from .._core.transforms.loops import mapped
from .._core.transforms.primitives import materialized
from .._distributions.tables.branch import OCTAVES, Branch, Exponent
from .._distributions.tables.table import SurvivalTable

# In a period of the coarsest Fourier series. The last term makes two waves in a cell.
CELLS = 256
TERMS = 2 * CELLS
# So many nodes carry the waves that the series keeps, to 1e-11.
_NODES = 20


def damping(dtype: DTypeLike) -> float:
    """The line's real part, times the period.

    The next period adds an error of exp(-damping), 1e-9 in float64. More would magnify rounding.
    """
    return -0.58 * math.log(jnp.finfo(dtype).eps)


def grid_ends(x: Array) -> Array:
    """For each point, where its grid ends: a power of two, 1.5 to 3 times the point."""
    return power_of_two(binary_exponent(1.5 * x) + 1)


class Grid(NamedTuple):
    """The cells of one Fourier series, whose period is four times their `end`.

    Attributes:
        tilt: The series is that of the function times exp(`tilt` x).
        refinement: How many times more cells and terms it has than the coarsest.
        extent: The cells go on to so many times the `end`. Claims are capped there.
    """

    end: Float[Array, ""]
    tilt: Float[Array, ""]
    refinement: int = 1
    extent: int = 1

    @property
    def period(self) -> Float[Array, ""]:
        """That of the series."""
        return 4 * self.end

    @property
    def cells(self) -> int:
        """How many cells there are."""
        return self.extent * self.refinement * CELLS // 4

    @property
    def width(self) -> Float[Array, ""]:
        """That of a cell."""
        return self.period / (self.refinement * CELLS)

    @property
    def points(self) -> Complex[Array, " terms"]:
        """The points s of the transform, times the period."""
        k = lax.iota(self.end.dtype, self.refinement * TERMS)
        real_part = damping(k.dtype) - self.tilt * self.period
        return lax.complex(jnp.full_like(k, real_part), 2 * math.pi * k)

    @property
    def nodes(self) -> Float[Array, "cells nodes"]:
        """Where the nodes of the cells lie."""
        within = gauss(_NODES, self.end.dtype)[0]
        return self.width * (lax.iota(self.end.dtype, self.cells)[:, None] + within[None])


class Samples(NamedTuple):
    """A survival function on a grid. Sizes count in periods.

    Attributes:
        weights: At the nodes, to integrate sf(x) exp(tilt x).
        at_zero: The weight of one more node, at zero. It holds all that the first cell has, and the
            weights of that cell sum to zero. Claims that are tiny beside it then keep their digits.
        untilting: What the integral of sf itself has more than the sum of all these.
    """

    weights: Float[Array, "cells nodes"]
    at_zero: Float[Array, ""]
    untilting: Float[Array, ""]

    @property
    def mass(self) -> Float[Array, ""]:
        """The integral of sf."""
        return self.weights.sum() + self.at_zero + self.untilting


class Spectrum(NamedTuple):
    """Transforms at the `points` of a grid, in periods.

    Attributes:
        transform: The integral of sf(x) exp(-sx).
        complement: That of sf(x) (1 - exp(-sx)), by no subtraction.
    """

    transform: Complex[Array, " terms"]
    complement: Complex[Array, " terms"]


def sample_table(table: SurvivalTable, grid: Grid) -> Samples:
    """The samples of a whole survival function."""
    pieces = sample_branches(table.branches, table.starts, table.widths, table.unit, grid)
    return jax.tree.map(lambda x: x.sum(0), pieces)


def sample_branches(
    branches: Branch, starts: Array, widths: Array, unit: Array, grid: Grid
) -> Samples:
    """The samples of each branch, laid from its start over its width, both in the `unit`."""
    width = grid.width / unit
    tilt = grid.tilt * unit
    dtype = width.dtype

    def of_branch(branch: Branch, start: Array, length: Array) -> Samples:
        edges = width * (1 + lax.iota(dtype, grid.cells)) - start
        cuts = jnp.concatenate([lax.stop_gradient(width) * OCTAVES.astype(dtype), edges[:-1]])
        upper = clip(edges[-1], 0, length)
        rule = branch.rule(jnp.zeros_like(upper), upper, cuts, Exponent(tilt * start, tilt))
        first = jnp.where(edges[-1] > 0, start, 0) + rule.starts
        middle = lax.stop_gradient(first + rule.rises[:, rule.rises.shape[1] // 2])
        cell = jnp.clip(jnp.floor(middle / width), 0, grid.cells - 1)
        within = materialized(((first - cell * width)[:, None] + rule.rises) / width)
        weights = rule.weights * (unit / grid.period)
        is_first = (cell == 0)[:, None]
        moments = _legendre_moments(weights, within, is_first)
        moments = jax.ops.segment_sum(moments, cell.astype(jnp.int32), grid.cells)
        return Samples(
            weights=dot(moments, coefficients(_NODES).T.astype(dtype)),
            at_zero=jnp.where(is_first, weights, 0).sum(),
            untilting=(weights * jnp.expm1(-tilt * (first[:, None] + rule.rises))).sum(),
        )

    return mapped(of_branch)(branches, starts, widths)


def sample_extension(branch: Branch, start: Array, unit: Array, grid: Grid) -> Samples:
    """The samples of a branch from an offset on, where it is smooth at the scale of a cell."""
    x = grid.nodes
    values = branch.sf(start + x.ravel() / unit).reshape(x.shape)
    weights = values * gauss(_NODES, x.dtype)[1][None] * (grid.width / grid.period)
    growth = jnp.expm1(grid.tilt * x)
    return Samples(weights * (1 + growth), jnp.zeros((), x.dtype), -(weights * growth).sum())


def spectrum(samples: Samples, grid: Grid) -> Spectrum:
    """The transforms of these samples."""
    first, rest = samples.weights[0], samples.weights.at[0].set(0)
    dtype = first.dtype
    cells = grid.refinement * CELLS
    slow, fast = (x.astype(as_complex(first).dtype) for x in _waves(grid.refinement, dtype.name))
    within = fast if grid.refinement == 1 else (slow + fast + slow * fast)
    within = within.reshape(_NODES, -1, cells)

    damped = rest * jnp.exp(-damping(dtype) / cells * lax.iota(dtype, len(rest)))[:, None]
    damped = jnp.pad(damped, ((0, -len(rest) % cells), (0, 0))).reshape(-1, cells, _NODES)
    waves = jnp.fft.fft(damped.sum(0).T)[:, None]
    # The first cell counts less its value at zero, which is added below.
    varying = (waves * (1 + within) + as_complex(first)[:, None, None] * within).sum(0).ravel()
    return Spectrum(
        as_complex(samples.at_zero + first.sum()) + varying,
        as_complex(samples.untilting + rest.sum()) - varying,
    )


def continuation(samples: Samples, grid: Grid) -> Complex[Array, " terms"]:
    """What the transform gains if the function keeps the level of its last cell for ever."""
    last = samples.weights[-1]
    growth = jnp.exp(grid.tilt * (grid.nodes[-1] - grid.end))
    level = last.sum() * CELLS / dot(growth, gauss(_NODES, last.dtype)[1])
    decay = jnp.exp(-(grid.points + as_complex(grid.tilt * grid.period)) / 4)
    return as_complex(level) * decay / grid.points


def as_complex(real: Array) -> Array:
    """A real array as a complex one of the same precision, which strict promotion asks for."""
    return real.astype(np.result_type(real.dtype, np.complex64))


def _legendre_moments(weights: Array, t: Array, is_first: Array) -> Float[Array, "stretches nodes"]:
    """For each row, the sums of its weights times Legendre's polynomials at t, on [0, 1].

    In the first cell each polynomial counts less its value at zero, with no digits lost.
    """
    source = jnp.where(is_first, 2 * t * weights, 0)

    def step(terms: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        last, before = terms
        raised = (2 * t - 1) * last + (1 - 2 * (n % 2)) * source
        return ((2 * n + 1) / (n + 1) * raised - n / (n + 1) * before, last), last.sum(1)

    start = jnp.where(is_first, 0, weights), jnp.zeros_like(weights)
    return lax.scan(step, start, lax.iota(t.dtype, _NODES))[1].T


def _waves(refinement: int, dtype: str) -> tuple[Array, Array]:
    """exp(-s x) - 1 at the nodes of the first cell: for each block of terms, and within a block."""
    slow, fast = _wave_tables(refinement, dtype)
    if refinement == 1:
        return jnp.asarray(slow), jnp.asarray(fast)
    # The compiler must not multiply them out in advance.
    return lax.optimization_barrier((jnp.asarray(slow), jnp.asarray(fast)))


@cache
def _wave_tables(refinement: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    x = gauss(_NODES)[0][:, None, None] / (refinement * CELLS)
    slow = np.expm1(-2j * math.pi * TERMS * np.arange(refinement)[:, None] * x)
    fast = np.expm1(-(damping(dtype) + 2j * math.pi * np.arange(TERMS)) * x)
    kind = np.result_type(dtype, np.complex64)
    return slow.astype(kind), fast.astype(kind)
