"""Evaluate in the plain arithmetic, and again in the wide one where that underflowed.

A chain has p transient states and then one absorbing state, so its vectors have s = p + 1 entries.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .._inputs import poisoned
from .._loops import in_blocks, worst
from . import plain, wide
from .chain import Chain
from .fused import jvp_along
from .wide import Wide

_BLOCK = 2**14
_WIDE_BLOCK = 16


class Arithmetic(Protocol):
    """What a formula is written in. Its numbers offer `@`, `sum`, indexing, and `*` by arrays."""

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
    return poisoned(Q, valid)


def evaluate(
    formula: Callable[..., Any],
    *points: Array,
    needed: Bool[Array, " n"],
    careful: bool = True,
    shortcut: Callable[..., Array] | None = None,
) -> Wide:
    """`formula(arithmetic, *points)`, of shape (n, m), with the sum of each row right at any size.

    Its factors must be non-negative and no larger than about 1. Underflow can then only have
    mattered where a plain result is tiny, and those points are done again if they are `needed`.
    Unless `careful` they are NaN instead, which compiles in half the time.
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
        if not careful:
            return plain.widened(poisoned(values, ~lost[:, None]))

        def rescue(result: Wide) -> Wide:
            return in_blocks(again, (result, lost, *points), _WIDE_BLOCK)

        return lax.cond(worst(lost) > 0, rescue, lambda result: result, plain.widened(values))

    if len(needed) == 0:
        return plain.widened(formula(plain, *points))
    with jax.default_matmul_precision("highest"):
        return in_blocks(block, (needed, *points), _BLOCK)


def flow(
    chain: Chain,
    ends: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"] | None = None,
    *,
    log: bool,
    careful: bool = True,
) -> Float[Array, " n"]:
    """start exp(Q x[i]) ends[kind[i]], or its logarithm, for non-negative `start` and `ends`.

    Negative x counts as 0, at infinity all mass is absorbed, and NaN gives NaN. `careful` is as in
    `evaluate`.
    """
    start, Q = chain.starts, generator(chain.jumps, chain.exits)
    kind = jnp.zeros(x.shape, jnp.int32) if kind is None else kind.astype(jnp.int32)
    inside = jnp.where((x >= 0) & (x < jnp.inf), x, 0)
    values = _compiled_flow(start, Q, ends, inside, kind, log, careful)
    limit = plain.widened(start.sum() * ends[:, -1] + 0 * Q.sum())
    values = jnp.where(x == jnp.inf, _of_kind(limit.log() if log else limit.value(), kind), values)
    return poisoned(values, ~jnp.isnan(x + 0 * (start.sum() + Q.sum())))


def _of_kind(values: Array, kind: Array) -> Array:
    """values[kind]. A gather would keep the loop around it from being vectorised."""
    return lax.select_n(kind, *(jnp.broadcast_to(value, kind.shape) for value in values))


def _flow(
    start: Array, Q: Array, ends: Array, x: Array, kind: Array, log: bool, careful: bool
) -> Array:
    size = lax.stop_gradient(ends.max(-1))
    size = jnp.where(size > 0, size, 1)
    ends = ends / size[:, None]

    def formula(numbers: Arithmetic, x: Array, kind: Array) -> Any:
        rows = numbers.advance(numbers.lift(jnp.tile(start, (len(x), 1))), Q, x)
        return (rows * ends[kind]).sum(-1)[:, None]

    def shortcut(x: Array, kind: Array) -> Array:
        return plain.flow(start, Q, ends, x, kind, unlimited=not log)[:, None]

    if not log:  # What underflows on the way would underflow in the result.
        return in_blocks(shortcut, (x, kind), _BLOCK)[:, 0] * _of_kind(size, kind)
    values = evaluate(formula, x, kind, needed=x > 0, careful=careful, shortcut=shortcut)
    return values[:, 0].log() + _of_kind(jnp.log(size), kind)


def _flow_jvp(log: bool, careful: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative of `_flow`, with that in x taken by stretching Q, as it depends only on Qx.

    Differentiating the series directly would subtract terms of the size of the fastest rate, and
    in a stiff model leave few digits of a slope that has the size of the slowest.
    """
    along = partial(jvp_along, partial(_flow, log=log, careful=careful), primals)
    (_, Q, _, x, _), (*others, dx, _) = primals, tangents
    if isinstance(dx, SymbolicZero):
        return along(others)
    far = plain.uniformised(Q)[0] * x > 1
    value, tangent = along([*others, jnp.where(far, 0, dx)])
    return value, tangent + jnp.where(far, along([None, Q])[1] / jnp.where(far, x, 1), 0) * dx


_steady_flow = jax.custom_jvp(_flow, nondiff_argnums=(5, 6))
_steady_flow.defjvp(_flow_jvp, symbolic_zeros=True)
_compiled_flow = jax.jit(_steady_flow, static_argnums=(5, 6))


def state_at(chain: Chain, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n p"]]:
    """The log probability of being in a transient state at x, and the law of that state if so.

    NaN unless x is finite and non-negative. The law is NaN where the probability is zero.
    """
    start, Q = chain.starts, generator(chain.jumps, chain.exits)
    valid = (x >= 0) & (x < jnp.inf)

    def formula(numbers: Arithmetic, x: Array) -> Any:
        return numbers.advance(numbers.lift(jnp.tile(start, (len(x), 1))), Q, x)[:, :-1]

    rows = evaluate(formula, jnp.where(valid, x, 0), needed=valid)
    rows = rows * poisoned(jnp.ones_like(x), valid & ~jnp.isnan(Q.sum()))[:, None]
    mass = rows.sum(-1)
    return mass.log(), rows.over(mass[:, None])
