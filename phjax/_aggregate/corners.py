"""What the series misses beside the corners of a sum.

The corners of claims add up: k_1 claims at one corner and k_2 at another put a corner of the sum at
k_1 c_1 + k_2 c_2. Expanding the transform in powers of each exp(-s c) gives one term for each such
combination. That term starts at its corner and is smooth afterwards. The series blurs it, so for
each corner within reach of a point, the blurred term is taken away, and the term itself is added,
from a grid that suits the distance from its corner.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.linear import binary_exponent, dot, rounding_error, safe_log, straight_through
from .._core.transforms.dynamic_sum import dynamic_sum
from .._core.transforms.loops import overall_max
from .._distributions.tables.branch import least_size
from .lines import Line
from .series import REACH, Series, blurring_cuts, summed, tilt_on
from .sums import Sum
from .transform import TERMS, Grid, Samples, as_complex, damping, grid_ends

# A corner is set apart if so many of its multiples at most lie within reach, on either side.
_MULTIPLES = 6
# So many combinations of the other corners are kept, with so many claims at each corner at most.
_KEPT = 128
_MOST_CLAIMS = 64
# A point is corrected for so many corners at most.
_NEAREST = 32
# The short series loses so much of its damping at most to a tilt.
_MOST_TILT = 4
# A piece fades with this width, in reaches, which the series resolves to 1e-12.
_FADE = 1 / 12
# Unlike sf, a term does not die away, so the next period weighs more. It is summed twice, with
# these shares more damping. The second sum is used, and the difference bounds its error.
_MORE_DAMPING = (0.15, 0.3)


class Corners(NamedTuple):
    """The corners of the claims of all lines, one line after another.

    Attributes:
        places: Their sizes, or zero for one that is infinite or changes nothing.
        rates: About how many claims are expected to make use of each.
        most: How many can.
    """

    places: Float[Array, " corners"]
    rates: Float[Array, " corners"]
    most: Float[Array, " corners"]

    @classmethod
    def of(cls, total: Sum) -> "Corners":
        """Those of a sum."""
        return jax.tree.map(lambda *x: jnp.concatenate(x), *map(_corners_of, total.lines))

    def heaviest(self, count: int, left_out: Array | int = -1) -> tuple[Array, Array]:
        """So many combinations, as rows of numbers of claims; and their rough log weights."""
        dtype = self.rates.dtype
        k = lax.iota(dtype, _MOST_CLAIMS)
        corners = lax.iota(jnp.int32, len(self.rates))

        def extend(kept: tuple[Array, Array], corner: Array) -> tuple[tuple[Array, Array], None]:
            combinations, logs = kept
            # A corner that is in frequent use must not crowd out the combinations without it.
            own = jnp.minimum(k * safe_log(self.rates[corner]) - gammaln(k + 1), -1e-3 * k)
            is_possible = (k <= self.most[corner]) & (corner != left_out)
            own = jnp.where(k == 0, 0, jnp.where(is_possible, own, -jnp.inf))
            both = (logs[:, None] + own[None]).ravel()
            _, best = lax.top_k(both.astype(jnp.float32), count)
            combinations = combinations[best // len(k)].at[:, corner].set(k[best % len(k)])
            return (combinations, both[best]), None

        logs = jnp.full(count, -jnp.inf, dtype).at[0].set(0)
        start = jnp.zeros((count, len(corners)), dtype), logs
        return lax.scan(extend, start, corners)[0]

    def between(self, start: Array | float, end: Array | float, count: int) -> Array:
        """So many of the sum's heaviest corners in this range. Missing ones are infinite."""
        combinations, logs = lax.stop_gradient(self).heaviest(
            _KEPT if len(self.rates) > 1 else _MOST_CLAIMS
        )
        places = dot(combinations, self.places)
        logs = jnp.where((places > start) & (places < end), logs, -jnp.inf)
        logs, best = lax.top_k(logs.astype(jnp.float32), count)
        return jnp.where(logs > -jnp.inf, places[best], jnp.inf)


class _Nearby(NamedTuple):
    """For each point, some corners of the sum. Two are equal if their `labels` are."""

    combinations: Float[Array, "n nearest corners"]
    labels: Int[Array, "2 n nearest"]
    is_near: Bool[Array, "n nearest"]


def corrections(
    total: Sum, x: Array, is_wanted: Array, level: Int[Array, " n"], refinements: tuple[int, ...]
) -> Series:
    """What must be added to the `whole_series` of each point's `level` among the `refinements`.

    At a level beyond the last, the last is used, and pieces are held in place of being extended.
    """
    dtype = x.dtype
    corners = Corners.of(total)
    is_held = level >= len(refinements)
    level = jnp.minimum(level, len(refinements) - 1)
    ends = grid_ends(x - total.shift)
    short_ends = ends / jnp.asarray(refinements, dtype)[level]
    reach = REACH * 4 * short_ends / TERMS
    is_wanted &= total.tilt * 4 * short_ends <= _MOST_TILT
    nearby = _find_nearby(*lax.stop_gradient((corners, x, reach)), is_wanted)

    places = dot(nearby.combinations, corners.places)
    distances = x[:, None] - places
    is_passed = distances >= -rounding_error(1, dtype) * x[:, None]
    past = jnp.maximum(distances, least_size(dtype) * x[:, None])
    distances = jnp.stack([distances, straight_through(past, distances)])
    # There are two tasks for each corner: the blurred term, and the term itself.
    is_task = jnp.stack([nearby.is_near, nearby.is_near & is_passed])
    task_ends = jnp.stack([jnp.broadcast_to(short_ends[:, None], past.shape), grid_ends(past)])
    is_sharp = np.array([False, True])[:, None, None]
    of_points = binary_exponent(ends), level, is_held
    keys = [key[None, :, None] for key in of_points]
    keys += [is_sharp, binary_exponent(task_ends), *nearby.labels[:, None]]
    keys = [jnp.broadcast_to(key, is_task.shape).ravel() for key in keys]
    task, count = _groups(is_task.ravel(), *keys)
    task = task.reshape(is_task.shape)
    more_damping = damping(dtype) * np.array(_MORE_DAMPING)
    blurs = [
        [blurring_cuts(more + damping(dtype) * (1 - 1 / r), dtype) for more in more_damping]
        for r in refinements
    ]

    def of_task(number: Array) -> Series:
        is_member = task == number
        kind, point, slot = jnp.unravel_index(jnp.argmax(is_member), task.shape)
        sharp = kind == 1
        grid = Grid(task_ends[kind, point, slot], tilt_on(total, ends[point]))
        is_apart = _is_apart(lax.stop_gradient(corners.places), reach[point])
        fade = jnp.where(is_held[point], 0, _FADE * reach[point])
        parts = [
            line.sample_parts(grid, apart, fade)
            for line, apart in zip(total.lines, _by_line(total, is_apart), strict=True)
        ]
        distance = jnp.where(is_member, distances, 0).sum((0, 2))
        share = distance / grid.period
        # So near its corner, the slope of a term would be all rounding.
        is_on_corner = sharp & (distance < float(jnp.finfo(dtype).eps) ** 0.6 * x)

        def with_damping(more: Array, cuts: Array) -> Series:
            damped = grid._replace(tilt=grid.tilt - more / grid.period)
            factors = jnp.exp(-more * grid.nodes / grid.period)[None]
            own = [part._replace(weights=part.weights * factors) for part in parts]
            log_factor = total.tilt * places[point, slot]
            term = _term(total, own, damped, nearby.combinations[point, slot], log_factor)
            # The tail loses what the law gains, and the blurred term is taken away.
            transform = jnp.where(sharp, -term, term) / damped.points
            at = partial(
                summed, transform, jnp.zeros((), term.dtype), cuts, damped, tilt=total.tilt
            )
            found = at(share)
            sf = jnp.where(is_on_corner, at(lax.stop_gradient(share)).sf, found.sf)
            return found._replace(sf=sf)

        cuts = jnp.asarray(np.array(blurs))[jnp.where(sharp, 0, level[point])]
        both = jax.vmap(with_damping)(jnp.asarray(more_damping, dtype), cuts)
        found = jax.tree.map(lambda x: x[1], both)
        noise = found.noise + lax.stop_gradient(jnp.abs(both.sf[1] - both.sf[0])) / 4
        # The band of a blurred term cancels against that of the whole. That of the term must not.
        noise += jnp.where(sharp, found.truncation / 4, 0)
        found = found._replace(band=jnp.where(sharp, 0, found.band), noise=noise)
        return found.where(is_member.any((0, 2)))

    return dynamic_sum(of_task, count, in_turn=True)


def _term(
    total: Sum, parts: list[Samples], grid: Grid, combination: Array, log_factor: Array
) -> Complex[Array, " terms"]:
    """The coefficient of exp(-s k c) in the transform of the sum's law, for a `combination` k."""
    logs = as_complex(log_factor - gammaln(combination + 1).sum())
    factor = jnp.ones_like(grid.points)
    for line, own, k in zip(total.lines, parts, _by_line(total, combination), strict=True):
        w, steps = line.expansion(own, grid)
        is_used = (k > 0)[:, None]
        is_nil = is_used & (steps == 0)
        logs += (as_complex(k)[:, None] * jnp.log(jnp.where(is_used & ~is_nil, steps, 1))).sum(0)
        factor = jnp.where(is_nil.any(0), 0, factor)
        if line.count is None:
            factor *= jnp.where(k.sum() == 0, 1 - w, as_complex((k.sum() == 1).astype(k.dtype)))
        else:
            logs += line.count.log_pgf_derivative(w, k.sum())
    return factor * jnp.exp(logs)


def _by_line(total: Sum, values: Array) -> list[Array]:
    """One value for each corner, split among the lines."""
    return jnp.split(values, np.cumsum([line.table.corner_count for line in total.lines])[:-1])


def _groups(is_wanted: Array, *keys: Array) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """A number for each wanted entry, which those with equal keys share, and how many there are."""
    count = len(is_wanted)
    columns = [key.astype(jnp.int32) for key in (~is_wanted, *keys)]
    *ordered, places = lax.sort([*columns, lax.iota(jnp.int32, count)], num_keys=len(columns))
    is_new = jnp.pad(jnp.diff(jnp.stack(ordered)).any(0), (1, 0))
    numbers = jnp.zeros(count, jnp.int32).at[places].set(jnp.cumsum(is_new, dtype=jnp.int32))
    numbers = jnp.where(is_wanted, numbers, -1)
    return numbers, numbers.max() + 1


def _is_apart(places: Array, reach: Array) -> Array:
    """Whether corners are far enough from zero to expand in. Others stay in the smooth part."""
    return places > reach / _MULTIPLES


def _find_nearby(corners: Corners, x: Array, reach: Array, is_wanted: Array) -> _Nearby:
    """The search is skipped if no point wants it."""
    arguments = corners, x, reach, is_wanted
    if len(corners.places) == 1:
        return _nearby(*arguments)
    shapes = jax.eval_shape(_nearby, *arguments)
    nothing = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
    return lax.cond(overall_max(is_wanted) > 0, lambda: _nearby(*arguments), lambda: nothing)


def _nearby(corners: Corners, x: Array, reach: Array, is_wanted: Array) -> _Nearby:
    """The heaviest combinations of all corners but the most used, each with multiples of that."""
    count = len(corners.places)
    main = jnp.argmax(corners.rates).astype(jnp.int32)
    others, logs = jnp.zeros((1, 1), x.dtype), jnp.zeros(1, x.dtype)
    if count > 1:
        others, logs = corners.heaviest(_KEPT, left_out=main)
    is_apart = _is_apart(corners.places[None], reach[:, None])
    is_possible = ~((others > 0)[None] & ~is_apart[:, None]).any(-1) & (logs > -jnp.inf)[None]

    step = jnp.where(corners.places[main] > 0, corners.places[main], 1)
    rest = x[:, None] - dot(others, corners.places)[None]
    most = jnp.where(is_apart[:, main], corners.most[main], 0)[:, None]
    first = jnp.clip(jnp.floor(rest / step) - (_MULTIPLES - 1), 0, jnp.maximum(most - 1, 0))
    k = first[..., None] + lax.iota(x.dtype, 2 * _MULTIPLES)[None, None]
    distance = jnp.abs(rest[..., None] - k * step) / reach[:, None, None]
    is_near = (
        (is_possible & is_wanted[:, None])[..., None] & (k <= most[..., None]) & (distance < 1)
    )
    # The blur falls like a normal density, to rounding at the reach.
    score = logs[None, :, None] + jnp.log(jnp.finfo(x.dtype).eps) * distance**2
    score = jnp.where(is_near, score, -jnp.inf).reshape(len(x), -1)
    score, best = lax.top_k(score.astype(jnp.float32), min(_NEAREST, score.shape[1]))
    k = jnp.take_along_axis(k.reshape(len(x), -1), best, axis=1)
    row = best // (2 * _MULTIPLES)
    is_main = lax.iota(jnp.int32, count) == main
    combinations = jnp.where(is_main[None, None], k[..., None], others[row])
    # Beyond the range of the labels, and of any refinement.
    is_near = (score > -jnp.inf) & (k < 2**30)
    return _Nearby(combinations, jnp.stack([row, k.astype(row.dtype)]), is_near)


def _corners_of(line: Line) -> Corners:
    """A corner's rate comes from how far the pieces around it differ: on it, and just after it."""
    fixed = lax.stop_gradient(line)
    places = line.table.corners
    drops, before = fixed.table.drops(np.array([0, 0.03]))
    change = jnp.abs(drops).max(1, initial=0)
    # Pieces that differ by the error of their tables are the same piece.
    is_real = change > float(jnp.finfo(places.dtype).eps) ** 0.7 * before[:, 0]
    rates = fixed.corner_rates(jnp.where(is_real, change, 0))
    is_real &= rates > 0
    most = jnp.where(is_real, 1 if line.count is None else jnp.inf, 0).astype(places.dtype)
    return Corners(jnp.where(is_real, places, 0), jnp.where(is_real, rates, 0), most)
