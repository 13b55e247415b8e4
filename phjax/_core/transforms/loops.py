"""Loops whose length depends on the data, and that every JAX transformation still accepts.

`jax.lax.while_loop` has no reverse mode. `bounded_while` has, and is for general use.
`checkpointed_while` is its building block, and the kernel's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .operations import Arrays, Flags, Operation, Shaped, substituted
from .primitives import materialized_if_batched
from .traced_function import TracedFunction

Carry = TypeVar("Carry")
Counter = Int[Array, ""]

# The carries that `bounded_while` keeps for reverse mode. Most of its loops are shorter than this,
# and so run only once.
_CHECKPOINTS = 16
# Blocks are a multiple of this long, which fills whole vector registers.
_VECTOR_LENGTH = 16


def mapped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap(function)`, but an axis of length 1 is just dropped and put back.

    That halves the time to trace, and spares loops the masks that a batch needs.
    """

    def over_axis(*arguments: PyTree) -> PyTree:
        if len(jax.tree.leaves(arguments)[0]) != 1:
            return jax.vmap(function)(*arguments)
        results = function(*jax.tree.map(lambda x: lax.squeeze(x, [0]), arguments))
        return jax.tree.map(lambda x: lax.expand_dims(x, [0]), results)

    return over_axis


def overall_max(values: Array) -> Array:
    """The largest of some counts or flags, and 0 at least, over every enclosing `vmap` as well.

    A `cond` on a batched predicate runs both branches. On this one it stays a real branch.
    """
    values = lax.stop_gradient(values)
    as_floats = values.astype(np.promote_types(values.dtype, np.float32))
    return _max_over_vmap(jnp.max(as_floats, initial=0))


@jax.custom_batching.custom_vmap
def _max_over_vmap(value: Array) -> Array:
    return value


@_max_over_vmap.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _max_over_vmap(value.max(axis=0, initial=0) if batched[0] else value), False


def checkpointed_while(
    step: Callable[[PyTree, PyTree, Counter, Carry], Carry],
    unfinished: Callable[[PyTree, Counter, Carry], Array],
    varied: PyTree,
    fixed: PyTree,
    carry: Carry,
    checkpoints: int,
) -> Carry:
    """Apply `step(varied, fixed, k, carry)` for k = 0, 1, ... while `unfinished(fixed, k, carry)`.

    This is for use within an `Operation`. With no `checkpoints` it allows forward mode. Otherwise
    it allows reverse mode in `varied` and `carry`: it keeps so many of the latest carries, and runs
    again from the start when the backward pass has used those up.
    """
    size = np.int32(checkpoints)

    def run(
        varied: PyTree, fixed: PyTree, carry: Carry, tape: PyTree, goes_on: Callable
    ) -> tuple[Counter, Carry, PyTree]:
        def body(state: tuple[Counter, Carry, PyTree]) -> tuple[Counter, Carry, PyTree]:
            k, carry, tape = state
            if checkpoints:
                write = partial(lax.dynamic_update_index_in_dim, index=lax.rem(k, size), axis=0)
                tape = jax.tree.map(write, tape, carry)
            return k + 1, step(varied, fixed, k, carry), tape

        return lax.while_loop(lambda state: goes_on(*state[:2]), body, (jnp.int32(0), carry, tape))

    def forward(varied: PyTree, fixed: PyTree, carry: Carry) -> tuple[Carry, PyTree]:
        blank = jax.tree.map(lambda leaf: jnp.zeros((checkpoints, *leaf.shape), leaf.dtype), carry)
        steps, last, tape = run(varied, fixed, carry, blank, partial(unfinished, fixed))
        return last, (varied, fixed, carry, steps, tape)

    def backward(residuals: PyTree, cotangent: Carry) -> tuple[PyTree, None, Carry]:
        varied, fixed, first, steps, tape = residuals

        def undo_segment(state: tuple[Counter, PyTree, PyTree]) -> tuple[Counter, PyTree, PyTree]:
            """Go back through the steps before `end` that fit on the tape."""
            end, tape, cotangents = state
            # The forward pass has left the tape of the last segment. Earlier ones are run again.
            _, _, tape = run(varied, fixed, first, tape, lambda k, _: (k < end) & (end < steps))

            def undo_step(undone: Counter, cotangents: PyTree) -> PyTree:
                in_varied, in_carry = cotangents
                k = end - 1 - undone
                read = partial(lax.dynamic_index_in_dim, index=lax.rem(k, size), keepdims=False)
                before = materialized_if_batched(jax.tree.map(read, tape))
                _, vjp = jax.vjp(lambda varied, x: step(varied, fixed, k, x), varied, before)
                more, in_carry = vjp(in_carry)
                return jax.tree.map(jnp.add, in_varied, more), in_carry

            length = jnp.minimum(end, size)
            return end - length, tape, lax.fori_loop(jnp.int32(0), length, undo_step, cotangents)

        start = steps, tape, (jax.tree.map(jnp.zeros_like, varied), cotangent)
        _, _, (in_varied, in_carry) = lax.while_loop(lambda s: s[0] > 0, undo_segment, start)
        return in_varied, None, in_carry

    if not checkpoints:
        return run(varied, fixed, carry, None, partial(unfinished, fixed))[1]
    taped = jax.custom_vjp(lambda varied, fixed, carry: forward(varied, fixed, carry)[0])
    taped.defvjp(forward, backward)
    return taped(varied, fixed, carry)


def bounded_while(
    step: Callable[[Counter, Carry], tuple[Carry, Bool[Array, ""]]], carry: Carry, max_steps: int
) -> Carry:
    """Apply `step(k, carry)`, which also says whether to go on, for k = 0, 1, ... < `max_steps`.

    The carry holds floating-point or complex arrays. Derivatives of every kind pass through.
    """
    leaves, structure = jax.tree.flatten(carry)
    function, captured, _ = TracedFunction.of(step, jnp.int32(0), carry)
    inputs = [jnp.asarray(x)[None] for x in (*captured, *leaves)]
    results = _While(function, len(captured), max_steps)(*inputs)
    return jax.tree.unflatten(structure, [x[0] for x in results])


@dataclass(frozen=True)
class _While(Operation):
    """`bounded_while`. Its inputs are the arrays that a step had `captured`, and then the carry."""

    step: TracedFunction
    captured: int
    max_steps: int

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        return inputs[self.captured :]

    def apply(self, inputs: Arrays) -> Arrays:
        return self._run(inputs, (False,) * len(inputs), checkpoints=0)

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        def of_wanted(*some: Array) -> Arrays:
            return self._run(substituted(inputs, wanted, some), wanted, _CHECKPOINTS)

        results, vjp = jax.vjp(of_wanted, *compress(inputs, wanted))
        return results, vjp(list(cotangents))

    def _run(self, inputs: Arrays, wanted: Flags, checkpoints: int) -> Arrays:
        captured = inputs[: self.captured]
        carry = list(inputs[self.captured :])
        wanted = wanted[: self.captured]
        step_all = jax.vmap(self.step, (0,) * len(captured) + (None,) + (0,) * len(carry))

        # A member that has finished keeps its carry. `active` is a float, like the rest of it.
        def step(varied: Arrays, fixed: Arrays, k: Counter, state: PyTree) -> PyTree:
            carry, active = state
            *stepped, goes_on = step_all(*substituted(fixed, wanted, varied), k, *carry)
            carry = jax.tree.map(partial(jax.vmap(jnp.where), active > 0), stepped, carry)
            return carry, jnp.where(goes_on, active, 0)

        def unfinished(_: Arrays, k: Counter, state: PyTree) -> Array:
            _, active = state
            return (active > 0).any() & (k < self.max_steps)

        varied = list(compress(captured, wanted))
        fixed = substituted(captured, wanted, [None] * len(varied))
        start = carry, jnp.ones(len(carry[0]), jnp.float32)
        return checkpointed_while(step, unfinished, varied, fixed, start, checkpoints)[0]


def in_blocks(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    size: int,
    checkpoint: bool = True,
) -> PyTree:
    """`function(*arguments)`, for a function that treats leading entries independently.

    At most `size` entries are worked on at once, and with a `checkpoint` in reverse mode too. That
    bounds the memory and keeps the work in cache. All blocking of independent entries goes by this.
    """
    length = len(jax.tree.leaves(arguments)[0])
    # Every block takes a piece from each device's shard, so a sharded axis is never gathered.
    shards = math.gcd(length, jax.device_count())
    shard = length // shards
    if shard <= size:
        return function(*arguments)
    multiple = min(_VECTOR_LENGTH, 2 ** max(size.bit_length() - 2, 0))
    blocks = math.ceil(shard / (size - size % multiple))
    size = multiple * math.ceil(shard / blocks / multiple)

    def split(leaf: Array) -> Array:
        rest = leaf.shape[1:]
        leaf = leaf.reshape(shards, shard, *rest)
        filling = jnp.broadcast_to(leaf[:, -1:], (shards, blocks * size - shard, *rest))
        leaf = jnp.concatenate([leaf, filling], axis=1).reshape(shards, blocks, size, *rest)
        return leaf.swapaxes(0, 1).reshape(blocks, shards * size, *rest)

    def join(leaf: Array) -> Array:
        rest = leaf.shape[2:]
        leaf = leaf.reshape(blocks, shards, size, *rest).swapaxes(0, 1)
        return leaf.reshape(shards, blocks * size, *rest)[:, :shard].reshape(length, *rest)

    def of_block(block: tuple[PyTree, ...]) -> PyTree:
        return function(*block)

    body = jax.checkpoint(of_block, prevent_cse=False) if checkpoint else of_block
    return jax.tree.map(join, lax.map(body, jax.tree.map(split, arguments)))
