"""Loops whose length depends on the data, and that every JAX transformation still accepts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from ._fusion import stored_if_many
from ._inputs import is_traced
from ._operations import Arrays, Flags, Operation, substituted

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def _worst(value: Array) -> Array:
    return value


@_worst.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _worst(value.max(axis=0, initial=0) if batched[0] else value), False


def worst(values: Array) -> Array:
    """The largest of some counts or flags, and 0 at least, over every enclosing `vmap` as well.

    A `cond` on a batched predicate runs both branches. On this one it stays a real branch.
    """
    values = lax.stop_gradient(values)
    return _worst(jnp.max(values.astype(np.promote_types(values.dtype, np.float32)), initial=0))


def loop(
    step: Callable[[Any, Any, Array, Carry], Carry],
    unfinished: Callable[[Any, Array, Carry], Array],
    varied: Any,
    fixed: Any,
    carry: Carry,
    depth: int,
) -> Carry:
    """Apply `step(varied, fixed, k, carry)` for k = 0, 1, ... while `unfinished(fixed, k, carry)`.

    This is for use within an `Operation`. With a `depth` of zero it allows forward mode. Otherwise
    it allows reverse mode in `varied` and `carry`, for which it keeps the last `depth` carries and
    starts over when those are used up.
    """

    def run(varied: Any, fixed: Any, carry: Carry, tape: Any, goes_on: Callable) -> Any:
        def body(state: Any) -> Any:
            k, carry, tape = state
            if depth:
                put = partial(lax.dynamic_update_index_in_dim, index=lax.rem(k, size), axis=0)
                tape = jax.tree.map(put, tape, carry)
            return k + 1, step(varied, fixed, k, carry), tape

        return lax.while_loop(lambda state: goes_on(*state[:2]), body, (jnp.int32(0), carry, tape))

    def forward(varied: Any, fixed: Any, carry: Carry) -> tuple[Carry, Any]:
        blank = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), carry)
        count, last, tape = run(varied, fixed, carry, blank, partial(unfinished, fixed))
        return last, (varied, fixed, carry, count, tape)

    def backward(kept: Any, weights: Carry) -> tuple[Any, None, Carry]:
        varied, fixed, first, count, tape = kept

        def lap(state: Any) -> Any:
            end, tape, slopes = state
            tape = run(varied, fixed, first, tape, lambda k, _: (k < end) & (end < count))[2]

            def undo(back: Array, slopes: Any) -> Any:
                k = end - 1 - back
                take = partial(lax.dynamic_index_in_dim, index=lax.rem(k, size), keepdims=False)
                at_k = partial(lambda k, varied, carry: step(varied, fixed, k, carry), k)
                before = stored_if_many(jax.tree.map(take, tape))
                more, weights = jax.vjp(at_k, varied, before)[1](slopes[1])
                return jax.tree.map(jnp.add, slopes[0], more), weights

            steps = jnp.minimum(end, size)
            return end - steps, tape, lax.fori_loop(jnp.int32(0), steps, undo, slopes)

        slopes = jax.tree.map(jnp.zeros_like, varied), weights
        slopes = lax.while_loop(lambda state: state[0] > 0, lap, (count, tape, slopes))[2]
        return slopes[0], None, slopes[1]

    def plainly(varied: Any, fixed: Any, carry: Carry) -> Carry:
        return forward(varied, fixed, carry)[0]

    if not depth:
        return run(varied, fixed, carry, None, partial(unfinished, fixed))[1]
    size, taped = np.int32(depth), jax.custom_vjp(plainly)
    taped.defvjp(forward, backward)
    return taped(varied, fixed, carry)


def repeat(step: Callable[[Array, Carry], tuple[Carry, Array]], carry: Carry, most: int) -> Carry:
    """Apply `step(k, carry)`, which also says whether to go on, for k = 0, 1, ... below `most`.

    The carry holds inexact arrays. Unlike `while_loop`, this allows derivatives of every kind.
    """
    leaves, structure = jax.tree.flatten(carry)
    jaxpr, constants = _opened(jax.make_jaxpr(step)(jnp.int32(0), carry))
    inputs = [jnp.asarray(x)[None] for x in (*constants, *leaves)]
    results = _Repeat(jaxpr, len(constants), most)(*inputs)
    return jax.tree.unflatten(structure, [x[0] for x in results])


def summed(term: Callable[[Array], Carry], count: Array) -> Carry:
    """The sum of `term(k)` for k below a traced `count`. Reverse mode needs to keep no term."""
    traced, shapes = jax.make_jaxpr(term, return_shape=True)(jnp.int32(0))
    jaxpr, constants = _opened(traced)
    results = _Sum(jaxpr)(*(x[None] for x in (count.astype(jnp.int32), *constants)))
    return jax.tree.unflatten(jax.tree.structure(shapes), [x[0] for x in results])


def _opened(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Array]]:
    """A function that takes first the traced values which it had closed over; and those values."""
    jaxpr, moved = traced.jaxpr, [is_traced(value) for value in traced.consts]
    kept = [not flag for flag in moved]
    opened = jaxpr.replace(
        constvars=list(compress(jaxpr.constvars, kept)),
        invars=[*compress(jaxpr.constvars, moved), *jaxpr.invars],
    )
    values = list(compress(traced.consts, moved))
    return ClosedJaxpr(opened, list(compress(traced.consts, kept))), values


@dataclass(frozen=True)
class _Sum(Operation):
    """Its inputs are the count, and then the constants of a term."""

    term: ClosedJaxpr

    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        members = inputs[0].shape[0]
        return [jax.ShapeDtypeStruct((members, *x.shape), x.dtype) for x in self.term.out_avals]

    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        return self._total(partial(self._term, inputs), inputs[0], self.shapes(inputs))

    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        varied = tuple(compress(inputs, wanted))

        def both(k: Array) -> Any:
            terms, back = jax.vjp(lambda *x: self._term(substituted(inputs, wanted, x), k), *varied)
            return terms, back(list(weights))

        return self._total(both, inputs[0], (self.shapes(inputs), varied))

    def _term(self, inputs: Arrays, k: Array) -> Arrays:
        return jax.vmap(lambda _, *constants: jaxpr_as_fun(self.term)(*constants, k))(*inputs)

    def _total(self, function: Callable, count: Array, shapes: Any) -> Any:
        def add(k: Array, sums: Any) -> Any:
            added = jax.vmap(lambda counts, total, term: total + jnp.where(counts, term, 0))
            return jax.tree.map(partial(added, k < count), sums, function(k))

        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), count.max(initial=0), add, zeros)


@dataclass(frozen=True)
class _Repeat(Operation):
    """Its inputs are the constants of a step, and then the carry."""

    step: ClosedJaxpr
    constants: int
    most: int

    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[self.constants :]

    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        return self._run(inputs, (False,) * len(inputs), 0)

    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        def function(*some: Array) -> Arrays:
            return self._run(substituted(inputs, wanted, some), wanted, 16)

        results, backward = jax.vjp(function, *compress(inputs, wanted))
        return results, backward(list(weights))

    def _run(self, inputs: Arrays, wanted: Flags, depth: int) -> Arrays:
        constants, carry = inputs[: self.constants], list(inputs[self.constants :])
        wanted = wanted[: self.constants]
        axes = (0,) * self.constants + (None,) + (0,) * len(carry)

        def step(varied: Any, fixed: Any, k: Array, state: Any) -> Any:
            carry, active = state
            arguments = *substituted(fixed, wanted, varied), k, *carry
            *new, goes_on = jax.vmap(jaxpr_as_fun(self.step), axes)(*arguments)
            new = jax.vmap(lambda active, *pair: jax.tree.map(partial(jnp.where, active), *pair))(
                active > 0, new, carry
            )
            return new, jnp.where(goes_on, active, 0)

        def unfinished(_: Any, k: Array, state: Any) -> Array:
            return (state[1] > 0).any() & (k < self.most)

        fixed = substituted(constants, wanted, [None] * sum(wanted))
        state = carry, jnp.ones(len(carry[0]), jnp.float32)
        return loop(step, unfinished, list(compress(constants, wanted)), fixed, state, depth)[0]


def in_blocks(
    function: Callable[..., Any], arguments: tuple[Any, ...], size: int, checkpoint: bool = True
) -> Any:
    """`function(*arguments)`, for a function that treats leading entries independently.

    At most `size` entries are worked on at once, and with a `checkpoint` in the derivative too.
    That bounds the memory and keeps the work in cache.
    """
    length = len(jax.tree.leaves(arguments)[0])
    # Every block takes a piece from each device's share, so a sharded axis is never gathered.
    shares = math.gcd(length, jax.device_count())
    share = length // shares
    if share <= size:
        return function(*arguments)
    grain = min(16, 2 ** max(size.bit_length() - 2, 0))  # whole vector registers, and whole loops
    size -= size % grain
    blocks = math.ceil(share / size)
    size = grain * math.ceil(share / blocks / grain)

    def split(leaf: Array) -> Array:
        rest = leaf.shape[1:]
        leaf = leaf.reshape(shares, share, *rest)
        filling = jnp.broadcast_to(leaf[:, -1:], (shares, blocks * size - share, *rest))
        leaf = jnp.concatenate([leaf, filling], axis=1).reshape(shares, blocks, size, *rest)
        return leaf.swapaxes(0, 1).reshape(blocks, shares * size, *rest)

    def join(leaf: Array) -> Array:
        rest = leaf.shape[2:]
        leaf = leaf.reshape(blocks, shares, size, *rest).swapaxes(0, 1)
        return leaf.reshape(shares, blocks * size, *rest)[:, :share].reshape(length, *rest)

    def body(block: tuple[Any, ...]) -> Any:
        return function(*block)

    body = jax.checkpoint(body, prevent_cse=False) if checkpoint else body
    return jax.tree.map(join, lax.map(body, jax.tree.map(split, arguments)))
