"""What the kernel can be asked, each as some ways to find it, the cheapest first.

A way gives results for all its points and says which of them it lost; only those go on to the next.
Every array has the chains of a block on its last axis, and a point's arrays have points before it.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._fusion import stored
from .._linear import logarithm, ratio
from . import wide
from .plain import Ladder, Squaring, Table, underflowed, uniformised
from .products import flipped, largest, product, spread, total
from .wide import Wide


class Model(NamedTuple):
    """Chains, and some non-negative vectors that a formula may end with."""

    starts: Float[Array, "s L"]
    matrix: Float[Array, "s s L"]
    ends: Float[Array, "kinds s L"]


class Prepared(NamedTuple):
    """What all the points of a block share. The `ends` of its model are divided by `sizes`."""

    model: Model
    sizes: Float[Array, "kinds L"]
    steps: Any  # A `Ladder`, or `Squaring`.
    terms: Float[Array, "terms s L"]
    extra: Any


class Mode(NamedTuple):
    """Which derivatives a way must allow."""

    depth: int  # As in `loop`: not zero for reverse mode.
    timed: bool  # In the times.


Found = tuple[Float[Array, "m n L"], Bool[Array, "n L"]]
Way = Callable[[Prepared, Float[Array, "legs n L"], Array, Mode], Found]


@dataclass(frozen=True)
class Formula(abc.ABC):
    """A function of a model, and of each point's finite times and whole `marks`.

    It may have a way `by_table` before `by_ladder`, and one `by_wide` after it.
    """

    discrete: bool

    def width(self, states: int) -> int:
        """The number of results for a point."""
        return 1

    def prepare(self, model: Model, few: bool, digits: int) -> Prepared:
        """For `few` points, or for so many that they repay a table with these `digits`."""
        sizes = largest(flipped(lax.stop_gradient(model.ends)))
        sizes = jnp.where(sizes > 0, sizes, 1)
        steps: Any = Ladder(jnp.ones_like(sizes[0]), model.matrix)
        if not self.discrete:
            steps = (Squaring if few else Ladder.of)(*stored(uniformised(model.matrix)))
        model = model._replace(ends=model.ends / sizes[:, None])
        prepared = Prepared(model, sizes, steps, steps.terms(model.starts, True), None)
        return prepared._replace(extra=self._extra(prepared, digits))

    @abc.abstractmethod
    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        """In the plain arithmetic, for any point."""

    def _extra(self, prepared: Prepared, digits: int) -> Any:
        return None

    def _widely(self, model: Model, times: Array, after: Callable, masks: Any, mode: Mode) -> Wide:
        """The columns when the chain runs for each time in turn, and `after` acts on each."""

        def leg(columns: Wide, inputs: Any) -> tuple[Wide, None]:
            x, mask = inputs
            if mode.timed and not self.discrete:
                columns = wide.nudged(columns, model.matrix, x)
            return after(
                wide.advance(columns, model.matrix, x, self.discrete, mode.depth), mask
            ), None

        columns = Wide.of(spread(model.starts, 1, times.shape[1]))
        return lax.scan(leg, columns, (times, masks))[0]


@dataclass(frozen=True)
class Flow(Formula):
    """starts exp(Qx) ends[kind], or its logarithm. The mark is the kind."""

    log: bool

    def _extra(self, prepared: Prepared, digits: int) -> Any:
        return Table.of(prepared.steps.E, prepared.model.ends, digits) if digits else None

    def by_table(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        _, sizes, steps, terms, table = prepared
        values, far = table.near(steps, terms, times[0], marks[0], len(sizes))
        return self._finished(prepared, values, times, marks, far)

    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        model, sizes, steps, terms, table = prepared
        if table is None:
            columns = steps.moved(terms, times[0], True, mode.depth)
            values = total(columns * _of_kind(model.ends, marks[0]))
        else:
            values = table.far(steps, terms, times[0], marks[0], len(sizes), mode.depth)
        return self._finished(prepared, values, times, marks, False)

    def by_wide(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        masks = self._masks(prepared.model.ends, times, marks[0])
        logs = self._widely(prepared.model, times, Wide.times, masks, mode).total().log()
        return _kept(logs + _of_kind(jnp.log(prepared.sizes), marks[0]))

    def _masks(self, ends: Array, times: Array, kind: Array) -> Array:
        return _of_kind(ends, kind)[None]

    def _finished(
        self, prepared: Prepared, values: Array, times: Any, marks: Any, lost: Any
    ) -> Found:
        if not self.log:  # What underflows on the way would underflow in the result.
            return _kept(values * _of_kind(prepared.sizes, marks[0]), lost)
        logs, lost = _logs(prepared.steps, values, total(times), lost)
        return _kept(logs + _of_kind(jnp.log(prepared.sizes), marks[0]), lost)


# The rows of `ends`, where a formula needs to know them.
DENSITY, SURVIVAL, ABSORBED = range(3)


@dataclass(frozen=True)
class Interval(Flow):
    """Like a logarithmic `Flow` to the first time, unless the second is positive.

    Then the chain survives the first, and is absorbed within the second.
    """

    by_table = None  # type: ignore[assignment]

    def _extra(self, prepared: Prepared, digits: int) -> Any:
        return None, prepared.steps.terms(prepared.model.ends[ABSORBED], False)

    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        before, after = _toward_middle(prepared, prepared.extra[1], times, mode)
        alive, end = self._masks(prepared.model.ends, times, marks[0])
        values = total(before * jnp.where(times[1:] > 0, alive * after, end))
        return self._finished(prepared, values, times, marks, False)

    def _masks(self, ends: Array, times: Array, kind: Array) -> Array:
        alive = jnp.where(times[1:] > 0, lax.stop_gradient(ends[SURVIVAL, :, None]), 1)
        return jnp.stack([alive, _of_kind(ends, kind)])


@dataclass(frozen=True)
class Difference(Interval):
    """The same, and faster, for derivatives that keep the chain's mass: what leaves is absorbed."""

    def _extra(self, prepared: Prepared, digits: int) -> Any:
        return Flow._extra(self, prepared, digits), super()._extra(prepared, digits)[1]

    def by_table(  # type: ignore[override]
        self, prepared: Prepared, times: Array, marks: Array, mode: Mode
    ) -> Found:
        """A difference within the smaller tail. An interval that would cost it digits is lost."""
        steps, (table, _), has_width = prepared.steps, prepared.extra, times[1] > 0
        cells = len(table.rows) // 3
        survival = product(table.rows[cells : 2 * cells], flipped(prepared.terms[:1]))[:, 0]
        median = (survival > 0.5).sum(0, dtype=times.dtype, keepdims=True) - 1
        early = steps.rate[None] * times[0] < median
        kind = jnp.where(has_width & ~early, SURVIVAL, marks[0])
        bounds = jnp.concatenate([times[0], total(times)])
        values, far = table.near(steps, prepared.terms, bounds, jnp.tile(kind, (2, 1)), 3)
        (first, last), far = jnp.split(values, 2), jnp.split(far, 2)[1]
        change = jnp.where(early, last - first, first - last)
        narrow = change < float(jnp.finfo(times.dtype).eps) ** 0.2 * jnp.maximum(first, last)
        values = jnp.where(has_width, change, first)
        return self._finished(prepared, values, times, marks, far | (has_width & narrow))


@dataclass(frozen=True)
class State(Formula):
    """The law of the phase at a time, given survival."""

    def width(self, states: int) -> int:
        return states - 1

    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        columns = prepared.steps.moved(prepared.terms, times[0], True, mode.depth)[:-1]
        mass = total(columns)
        lost = underflowed(mass, prepared.steps.rate[None] * times[0])
        return jnp.where(lost[None], 1, ratio(columns, jnp.where(lost, 1, mass)[None])), lost

    def by_wide(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        columns = self._widely(prepared.model, times, lambda columns, _: columns, None, mode)
        columns = jax.tree.map(lambda leaf: leaf[:-1], columns)
        mass = jax.tree.map(lambda leaf: leaf[None], columns.total())
        return columns.over(mass), jnp.zeros(times.shape[1:], bool)


@dataclass(frozen=True)
class Passage(Formula):
    """The mass left when the chain runs for each time in turn, and is masked after each.

    The marks are the masks, of shape (legs, s) for a point.
    """

    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        masks = marks.reshape(len(times), -1, *times.shape[1:]).astype(times.dtype)
        return _kept(total(_walk(prepared, times, jnp.multiply, masks, mode)))


@dataclass(frozen=True)
class Jumps(Formula):
    """The log density of running for each time within one set of states, then jumping to the next.

    The marks are the sets, of shape (legs + 1, s) for a point. A time of zero has no jump. The
    `ends` are the jumps themselves, and a last row for the final set. With two legs the chain is
    run from both ends, which holds if no set lies between the second and the last.
    """

    def _extra(self, prepared: Prepared, digits: int) -> Any:
        *_, final = prepared.model.ends
        jumps = self._jumps(prepared)
        end = product(jumps, final[:, None])[:, 0] * (1 - final)
        return end, prepared.steps.terms(end, False)

    def by_ladder(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        jumps, (masks, spans) = flipped(self._jumps(prepared)), self._legs(times, marks)
        after = partial(_jumped, jnp.multiply, partial(product, jumps))
        if len(times) == 2:
            first, last = _toward_middle(prepared, prepared.extra[1], spans, mode)
            middle = after(first, [mask[0] for mask in masks])
            values = total(middle * jnp.where(times[1:] > 0, last, 1))
        else:
            values = total(_walk(prepared, spans, after, masks, mode))
        # A point whose order of events has no states to pass through is impossible, not lost.
        possible = (masks[0] > 0).any(1).all(0)
        logs, lost = _logs(prepared.steps, values, jnp.where(possible, total(times), 0), False)
        return _kept(logs + self._gain(prepared, times), lost)

    def by_wide(self, prepared: Prepared, times: Array, marks: Array, mode: Mode) -> Found:
        jumps, (masks, spans) = Wide.of(flipped(self._jumps(prepared))), self._legs(times, marks)
        after = partial(_jumped, Wide.times, partial(wide.product, jumps))
        logs = self._widely(prepared.model, spans, after, masks, mode).total().log()
        return _kept(logs + self._gain(prepared, times))

    def _jumps(self, prepared: Prepared) -> Array:
        sizes = prepared.sizes[:-1]
        return prepared.model.ends[:-1] * (sizes / sizes.max(0, keepdims=True))[:, None]

    def _gain(self, prepared: Prepared, times: Array) -> Array:
        size = prepared.sizes[:-1].max(0, keepdims=True)
        return (times > 0).sum(0, dtype=times.dtype) * jnp.log(size)

    def _legs(self, times: Array, marks: Array) -> tuple[tuple[Array, Array, Array], Array]:
        sets = marks.reshape(len(times) + 1, -1, *times.shape[1:]).astype(times.dtype)
        spans = jnp.maximum(times - 1, 0) if self.discrete else times
        return (sets[:-1], sets[1:], times[:, None] > 0), spans


def _jumped(times: Callable, jump: Callable, columns: Any, masks: Any) -> Any:
    before, after, jumps = masks
    columns = times(columns, before)
    return jax.tree.map(partial(jnp.where, jumps), times(jump(columns), after), columns)


def _walk(prepared: Prepared, times: Array, after: Callable, masks: Any, mode: Mode) -> Array:
    """Like `Formula._widely`, in the plain arithmetic."""

    def leg(columns: Array, inputs: Any) -> tuple[Array, None]:
        return after(prepared.steps.advance(columns, inputs[0], mode.depth), inputs[1]), None

    return lax.scan(leg, spread(prepared.model.starts, 1, times.shape[1]), (times, masks))[0]


def _toward_middle(prepared: Prepared, backward: Array, times: Array, mode: Mode) -> Any:
    """The start moved on by the first time, and an end moved back by the second."""
    steps = prepared.steps
    return (
        steps.moved(prepared.terms, times[0], True, mode.depth),
        steps.moved(backward, times[1], False, mode.depth),
    )


def _of_kind(values: Array, kind: Array) -> Array:
    """values[kind], with an axis of points. A gather would keep its loop from being vectorised."""
    shape = (*values.shape[1:-1], *kind.shape)
    cases = [spread(value, value.ndim - 1, len(kind)) for value in values]
    return lax.select_n(jnp.broadcast_to(kind, shape), *cases)


def _logs(steps: Any, values: Array, x: Array, lost: Any) -> tuple[Array, Array]:
    """Logarithms of the values reached at x, and which are lost. At time zero none underflows."""
    lost |= underflowed(values, steps.rate[None] * x) & (x > 0)
    return logarithm(jnp.where(lost, 1, values)), lost


def _kept(values: Array, lost: Any = False) -> Found:
    return values[None], jnp.broadcast_to(lost, values.shape)
