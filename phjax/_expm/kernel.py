"""Evaluate in the plain arithmetic, and again in the wide one where that underflowed.

A chain has p transient states and then one absorbing state, so its vectors have s = p + 1 entries.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .._inputs import poisoned
from .._loops import in_blocks, worst
from . import plain, wide
from .wide import Wide

_BLOCK = 2**14
_WIDE_BLOCK = 16


class Arithmetic(Protocol):
    """What a formula is written in. Its numbers offer `+`, `@`, `sum`, indexing, and `*` by arrays."""

    def lift(self, values: Array) -> Any:
        """An array as numbers of this arithmetic."""

    def advance(self, rows: Any, Q: Array, x: Array) -> Any:
        """Row i times exp(Q x[i]), for finite x >= 0."""

    def power(self, rows: Any, P: Array, k: Array) -> Any:
        """Row i times P^k[i], for whole k >= 0."""

    def widened(self, values: Any) -> Wide:
        """Numbers of this arithmetic as `Wide`."""


def generator(T: Float[Array, "p p"], exits: Float[Array, " p"]) -> Float[Array, "s s"]:
    """The generator Q with the absorbing state, or NaN if a rate is negative."""
    Q = jnp.pad(jnp.hstack([T, exits[:, None]]), ((0, 1), (0, 0)))
    valid = (jnp.isfinite(Q) & ((Q >= 0) | jnp.eye(len(Q), dtype=bool))).all()
    return Q * jnp.where(valid, 1, jnp.nan).astype(Q.dtype)


def evaluate(
    formula: Callable[..., Any],
    *points: Array,
    needed: Bool[Array, " n"],
    shortcut: Callable[..., Array] | None = None,
) -> Wide:
    """`formula(arithmetic, *points)`, of shape (n, m), with the sum of each row right at any size.

    Its factors must be non-negative and no larger than about 1. Underflow can then only have
    mattered where a plain result is tiny, and those points are done again if they are `needed`.
    `shortcut(*points)` may stand in for the plain formula.
    """

    def again(result: Wide, lost: Array, *points: Array) -> Wide:
        def redo(result: Wide) -> Wide:
            chosen = [
                jnp.where(lost.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))
                for x in points
            ]
            exact = formula(wide, *chosen)
            return jax.tree.map(lambda *pair: jnp.where(lost[:, None], *pair), exact, result)

        return lax.cond(worst(lost) > 0, redo, lambda result: result, result)

    def block(needed: Array, *points: Array) -> Wide:
        values = shortcut(*points) if shortcut else formula(plain, *points)
        lost = needed & (values.sum(-1) < float(jnp.finfo(values.dtype).tiny) ** 0.8)

        def rescue(result: Wide) -> Wide:
            return in_blocks(again, (result, lost, *points), _WIDE_BLOCK)

        return lax.cond(worst(lost) > 0, rescue, lambda result: result, plain.widened(values))

    if len(needed) == 0:
        return plain.widened(formula(plain, *points))
    with jax.default_matmul_precision("highest"):
        return in_blocks(block, (needed, *points), _BLOCK)


def flow(
    start: Float[Array, " s"],
    Q: Float[Array, "s s"],
    ends: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"] | None = None,
    *,
    log: bool,
) -> Float[Array, " n"]:
    """start exp(Q x[i]) ends[kind[i]], or its logarithm, for non-negative `start` and `ends`.

    Negative x counts as 0, at infinity all mass is absorbed, and NaN gives NaN.
    """
    kind = jnp.zeros(x.shape, jnp.int32) if kind is None else kind.astype(jnp.int32)
    function = _log_flow if log else _linear_flow
    values = function(start, Q, ends, jnp.where((x >= 0) & (x < jnp.inf), x, 0), kind)
    limit = plain.widened(start.sum() * ends[:, -1] + 0 * Q.sum())
    values = jnp.where(x == jnp.inf, (limit.log() if log else limit.value())[kind], values)
    return poisoned(values, ~jnp.isnan(x + 0 * (start.sum() + Q.sum())))


def _flow(start: Array, Q: Array, ends: Array, x: Array, kind: Array, log: bool) -> Array:
    size = lax.stop_gradient(ends.max(-1))
    size = jnp.where(size > 0, size, 1)
    ends = ends / size[:, None]

    def formula(numbers: Arithmetic, x: Array, kind: Array) -> Any:
        rows = numbers.advance(numbers.lift(jnp.tile(start, (len(x), 1))), Q, x)
        return (rows * ends[kind]).sum(-1)[:, None]

    def shortcut(x: Array, kind: Array) -> Array:
        return plain.flow(start, Q, ends, x, kind, unlimited=not log)[:, None]

    if not log:  # What underflows on the way would underflow in the result.
        return in_blocks(shortcut, (x, kind), _BLOCK)[:, 0] * size[kind]
    return (
        evaluate(formula, x, kind, needed=x > 0, shortcut=shortcut).log()[:, 0]
        + jnp.log(size)[kind]
    )


def _with_steady_slope(log: bool) -> Callable[..., Array]:
    """`_flow`, whose derivative in x comes from stretching Q, since it depends only on Qx.

    Differentiating the series directly would subtract terms of the size of the fastest rate, and
    in a stiff model leave few digits of a slope that has the size of the slowest.
    """

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        *arguments, kind = primals
        moving = [i for i in range(4) if not isinstance(tangents[i], SymbolicZero)]
        directions = list(tangents)

        def moved(*values: Array) -> Array:
            start, Q, ends, x = (
                dict(enumerate(arguments)) | dict(zip(moving, values, strict=True))
            ).values()
            return _flow(start, Q, ends, x, kind, log)

        start, Q, ends, x = arguments
        if 3 not in moving:
            return jax.jvp(moved, [arguments[i] for i in moving], [directions[i] for i in moving])
        far = plain.uniformised(Q)[0] * x > 1
        directions[3] = jnp.where(far, 0, tangents[3])
        value, tangent = jax.jvp(
            moved, [arguments[i] for i in moving], [directions[i] for i in moving]
        )
        _, stretch = jax.jvp(lambda Q: _flow(start, Q, ends, x, kind, log), (Q,), (Q,))
        return value, tangent + jnp.where(far, stretch / jnp.where(far, x, 1), 0) * tangents[3]

    function = jax.custom_jvp(lambda start, Q, ends, x, kind: _flow(start, Q, ends, x, kind, log))
    function.defjvp(rule, symbolic_zeros=True)
    return jax.jit(function)


_log_flow, _linear_flow = _with_steady_slope(True), _with_steady_slope(False)


def state_at(
    start: Float[Array, " s"], Q: Float[Array, "s s"], x: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n p"]]:
    """The log probability of being in a transient state at x, and the law of that state if so.

    NaN unless x is finite and non-negative. The law is NaN where the probability is zero.
    """
    valid = (x >= 0) & (x < jnp.inf)

    def formula(numbers: Arithmetic, x: Array) -> Any:
        return numbers.advance(numbers.lift(jnp.tile(start, (len(x), 1))), Q, x)[:, :-1]

    rows = evaluate(formula, jnp.where(valid, x, 0), needed=valid)
    rows = rows * jnp.where(valid, 1, jnp.nan).astype(x.dtype)[:, None]
    mass = rows.sum(-1)
    return mass.log(), rows.over(mass[:, None])
