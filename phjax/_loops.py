"""Loops whose length depends on the data, and that every JAX transformation still accepts."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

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
    return _worst(jnp.max(values.astype(jnp.result_type(values, jnp.float32)), initial=0))


def repeat(step: Callable[[Carry], Carry], carry: Carry, needed: Array) -> Carry:
    """Apply `step` once for each leading true entry of `needed`, which should come from `worst`.

    Reverse mode cannot pass through `while_loop`, so this is a scan that skips the steps it does
    not need. It keeps one carry a step, and recomputes the rest on the way back. A matrix of flags
    nests the scans, so that a long loop skips, and keeps, a whole row at a time.
    """

    def step_if_needed(carry: Carry, needed: Array) -> tuple[Carry, None]:
        work = step if needed.ndim == 0 else lambda state: repeat(step, state, needed)
        return lax.cond(needed.ravel()[0], work, lambda state: state, carry), None

    body = jax.checkpoint(step_if_needed, prevent_cse=False)
    return lax.scan(body, carry, needed)[0]


def in_blocks(function: Callable[..., Any], arguments: tuple[Any, ...], size: int) -> Any:
    """`function(*arguments)`, for a function that treats leading entries independently.

    At most `size` entries are worked on at once, in the derivative too. That bounds the memory
    and keeps the work in cache.
    """
    length = len(jax.tree.leaves(arguments)[0])
    # Every block takes a piece from each device's share, so a sharded axis is never gathered.
    shares = math.gcd(length, jax.device_count())
    share = length // shares
    if share <= size:
        return function(*arguments)
    blocks = math.ceil(share / size)
    size = math.ceil(share / blocks)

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

    body = jax.checkpoint(lambda block: function(*block), prevent_cse=False)
    return jax.tree.map(join, lax.map(body, jax.tree.map(split, arguments)))
