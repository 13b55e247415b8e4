"""A rough log-likelihood, right to three or four digits, whose gradient steers the moves.

No draw depends on its being right. On a few dozen rows it takes a fraction of the time that the
kernel's gradient does, to run and to compile: a series of second order serves for less than one
short step, and the binary digits of the number of whole steps pick among that step's squares.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._expm import Chain, uniformised
from .._linear import dot, power_of_two
from .variates import on_cpu

_LEVELS = 44


def rough_log_between(
    chain: Chain, lower: Array, upper: Array, *, intervals: bool, size: Array
) -> Array:
    """As `log_between`, with errors that a sample of this `size` would not notice."""
    (rate, P), states = uniformised(chain.matrix()), len(chain.starts)
    step, identity = 0.5 * lax.stop_gradient(size + 16) ** -0.25, np.eye(states, dtype=P.dtype)
    A, absorbed = step * (P.T - identity), identity[:, -1:]

    def advance(columns: Array, x: Array) -> Array:
        steps = jnp.append(x * (rate / step), np.ones(states, x.dtype))
        whole = lax.stop_gradient(jnp.floor(steps)) * (np.arange(len(steps)) < len(x)).astype(
            x.dtype
        )
        columns, rest = jnp.hstack([columns, identity]), (steps - whole)[None]
        columns += rest * _times(A, columns + rest / 2 * _times(A, columns))
        return _climb(columns, whole)[:, :-states]

    bounded, x = upper < np.inf, jnp.maximum(lower, 0)
    first = jnp.broadcast_to(chain.starts[:, None], (states, len(x)))
    if intervals:
        columns = advance(first, x) * jnp.where(lower[None] < 0, 1, 1 - absorbed)
        columns = advance(columns, jnp.where(bounded, upper - x, 0))
    else:
        columns = advance(first, x)
    ends = jnp.where(bounded[None], absorbed, 1 - absorbed)
    ends = jnp.where((lower == upper)[None], jnp.pad(chain.exits, (0, 1))[:, None], ends)
    logs = jnp.log((columns * ends).sum(0) + jnp.finfo(x.dtype).tiny ** 0.75)
    return jnp.where((lower < 0) & ~bounded, 0, logs)


def _times(matrix: Array, columns: Array) -> Array:
    """For a small matrix, a sum that fuses with its neighbours beats a call of the library."""
    return dot(matrix, columns) if len(matrix) > 7 else (matrix[:, :, None] * columns[None]).sum(1)


@jax.custom_vjp
def _climb(columns: Float[Array, "s n"], whole: Float[Array, " n"]) -> Float[Array, "s n"]:
    """Each column times E^whole, where the last s columns are E."""
    return _upwards(columns, whole)[0]


def _rung(columns: Array, whole: Array, level: Array) -> tuple[Array, Array]:
    """The power of E at a level, and which columns it moves."""
    half, size = whole * power_of_two(-1 - level.astype(whole.dtype)), len(columns)
    taken = (half - jnp.floor(half) >= 0.5) | (np.arange(len(whole)) >= len(whole) - size)
    return columns[:, -size:], taken[None]


def _levels(whole: Array) -> Array | np.int32:
    """An accelerator would wait for the host at each trip of a loop of unknown length."""
    needed = (whole.max() >= 2 ** np.arange(_LEVELS, dtype=whole.dtype)).sum(dtype=jnp.int32)
    return needed if on_cpu() else np.int32(_LEVELS)


def _upwards(columns: Array, whole: Array) -> tuple[Array, tuple[Array, Array]]:
    def up(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tape = lax.dynamic_update_index_in_dim(carry[1], carry[0], level, 0)
        E, taken = _rung(carry[0], whole, level)
        # Rescaled as in the kernel, or squaring would double the rounding error of a slow phase.
        return jnp.where(taken, _times(E / E.sum(0, keepdims=True), carry[0]), carry[0]), tape

    tape = jnp.zeros((_LEVELS, *columns.shape), columns.dtype)
    columns, tape = lax.fori_loop(np.int32(0), _levels(whole), up, (columns, tape))
    return columns, (tape, whole)


def _downwards(kept: tuple[Array, Array], slopes: Array) -> tuple[Array, None]:
    (tape, whole), levels = kept, _levels(kept[1])

    def down(done: Array, slopes: Array) -> Array:
        level = levels - 1 - done
        columns = lax.dynamic_index_in_dim(tape, level, keepdims=False)
        E, taken = _rung(columns, whole, level)
        in_E = jnp.pad(
            dot(jnp.where(taken, slopes, 0), columns.T), ((0, 0), (len(whole) - len(E), 0))
        )
        return jnp.where(taken, _times(E.T, slopes), slopes) + in_E

    return lax.fori_loop(np.int32(0), levels, down, slopes), None


_climb.defvjp(_upwards, _downwards)
