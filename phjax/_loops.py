"""Loops whose length depends on the data, and that every JAX transformation still accepts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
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


def repeat(
    unfinished: Callable[[Array, Carry], Array],
    step: Callable[[Carry], Carry],
    carry: Carry,
    most: int,
) -> Carry:
    """Apply `step` while `unfinished(steps so far, carry)`, and `most` times at most.

    Reverse mode cannot pass through `while_loop`. So derivatives, and they alone, take two nested
    scans that skip the steps they do not need, and keep about 2 sqrt(most) carries.
    """

    def goes_on(state: tuple[Array, Carry]) -> Array:
        return (state[0] < most) & unfinished(*state)

    def counted(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return state[0] + 1, step(state[1])

    state = jnp.int32(0), carry
    functions = [eqx.filter_closure_convert(function, state) for function in (goes_on, counted)]
    return _repeat(*functions, state, most=most)[1]


@eqx.filter_custom_jvp
def _repeat(goes_on: Callable, step: Callable, state: Any, *, most: int) -> Any:
    return lax.while_loop(partial(goes_on), partial(step), state)  # A partial can be hashed.


@_repeat.def_jvp
def _(primals: Any, tangents: Any, *, most: int) -> Any:
    base = math.isqrt(most) + 1
    bounded = partial(eqxi.while_loop, max_steps=base**2 - 1, kind="bounded", base=base)
    return eqx.filter_jvp(bounded, primals, tangents)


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
