"""A sum's `sf` and its integral at any points: ever finer series, until each has converged."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._core.programs import wants_fallback
from .._core.transforms.derivatives import with_derivative_of
from .._core.transforms.loops import in_blocks
from .accuracy import Tolerances
from .corners import corrections
from .series import CUT, Series, whole_series
from .sums import Sum
from .transform import TERMS, grid_ends

# How many times finer each grid is than the first. Most calls need only that one, so the others
# are a fallback, and so are the corrections for corners.
REFINEMENTS = (1, 16, 256)
# So many points go through the series at once, which bounds the memory of their waves.
_BLOCK = 512
# A line takes as much room as this many points of the kernel.
WORK = 2000
# The series must hold so many multiples of a rhythm. Its band then sees all the higher ones.
_HARMONICS = 4


class _Plan(NamedTuple):
    """For each point, the level of its grid, and whether it is corrected for corners."""

    level: Int[Array, " n"]
    is_corrected: Bool[Array, " n"]
    converged: Bool[Array, " n"]


def in_point_blocks(function: Callable[..., PyTree], *points: Array) -> PyTree:
    """`function(*points)` for a function that calls `invert`, at any number of points."""
    if len(points[0]) == 0:
        ones = [jnp.ones(1, x.dtype) for x in points]
        return jax.tree.map(lambda leaf: leaf[:0], function(*ones))
    return in_blocks(function, points, _BLOCK)


def invertible_points(total: Sum, x: Array) -> tuple[Array, Array]:
    """The points, with a harmless one for each that needs no series; and which do need one."""
    info = jnp.finfo(x.dtype)
    is_wanted = (x > total.sure) & (x < jnp.inf)
    harmless = lax.stop_gradient(total.sure + total.lines[0].table.unit)
    x = jnp.clip(jnp.where(is_wanted, x, harmless), float(info.tiny) ** 0.6, float(info.max) ** 0.8)
    return x, is_wanted


def invert(total: Sum, x: Array, is_wanted: Array) -> tuple[Series, Bool[Array, " n"]]:
    """The series at `invertible_points`, and whether it has converged."""
    refinements = REFINEMENTS if wants_fallback() else REFINEMENTS[:1]
    found, plan = _search(*lax.stop_gradient((total, x)), is_wanted, refinements)
    found = with_derivative_of(partial(_follow, refinements), found, total, x, plan)
    return found, plan.converged & total.is_trusted(x - total.shift)


@partial(jax.jit, static_argnames="refinements")
def _search(
    total: Sum, x: Array, is_wanted: Array, refinements: tuple[int, ...]
) -> tuple[Series, _Plan]:
    """At each level a point gets the whole series, and if that will not do, its corrections."""
    tolerances = Tolerances.of(x.dtype)
    periods = 4 * grid_ends(x - total.shift)
    terms_needed = _HARMONICS * periods / total.shortest_rhythm(x) / CUT
    # One more level holds the pieces of the claims, for those that even faded grow too large.
    corrects = _corrects(total, refinements)
    levels = len(refinements) + corrects

    def has_converged(found: Series) -> Array:
        allowed = tolerances.relative * jnp.abs(found.sf) + tolerances.absolute
        return (found.truncation <= allowed + 2 * found.noise) & (found.noise <= 2 * allowed)

    def attempt(state: tuple[Array, Array, Series, _Plan]) -> tuple[Array, Array, Series, _Plan]:
        level, is_open, earlier, plan = state
        grid = jnp.minimum(level, len(refinements) - 1)
        is_tried = is_open & (terms_needed <= TERMS * jnp.asarray(refinements, x.dtype)[grid])
        level_of_points = jnp.full(len(x), level)
        found = _whole(refinements, total, x, is_tried, level_of_points)
        is_corrected = jnp.zeros(len(x), bool)
        if corrects:
            is_corrected = is_tried & ~has_converged(found) & ~jnp.isnan(found.sf)
            found = found.plus(corrections(total, x, is_corrected, level_of_points, refinements))
        converged = is_tried & has_converged(found)
        tried = _Plan(level_of_points, is_corrected, converged)
        plan = jax.tree.map(partial(jnp.where, is_tried), tried, plan)
        # An overflow in a correction is worth another level. A NaN in the claims is not.
        is_open &= ~converged & (is_corrected | ~jnp.isnan(found.sf))
        return level + 1, is_open, earlier.where(~is_tried).plus(found), plan

    never = jnp.zeros(len(x), bool)
    plan = _Plan(jnp.zeros(len(x), jnp.int32), never, never)
    start = jnp.int32(0), is_wanted, Series.zeros_like(x), plan
    if levels == 1:
        return attempt(start)[2:]
    return lax.while_loop(lambda s: s[1].any() & (s[0] < levels), attempt, start)[2:]


def _follow(refinements: tuple[int, ...], total: Sum, x: Array, plan: _Plan) -> Series:
    """What `_search` has found, in a form that has derivatives."""
    found = _whole(refinements, total, x, plan.converged, plan.level)
    if not _corrects(total, refinements):
        return found
    is_corrected = plan.converged & plan.is_corrected
    return found.plus(corrections(total, x, is_corrected, plan.level, refinements))


def _corrects(total: Sum, refinements: tuple[int, ...]) -> bool:
    """Whether the program holds the corrections for corners."""
    return total.has_corners and refinements == REFINEMENTS


def _whole(
    refinements: tuple[int, ...], total: Sum, x: Array, is_wanted: Array, level: Array
) -> Series:
    found = Series.zeros_like(x)
    level = jnp.minimum(level, len(refinements) - 1)
    # JAX names the mesh within a derivative's rule. Named here too, both share their traces.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        for own, refinement in enumerate(refinements):
            found = found.plus(whole_series(total, x, is_wanted & (level == own), refinement))
    return found
