"""An approximate kernel, whose gradient guides the trajectories.

It has two or three digits for a small sample, and more for a large one. No draw depends on its
being right. On a few dozen rows, its gradient takes a fraction of the time that
the exact kernel's does, to run and to compile.

Time is cut into short steps. A Taylor series of second order gives the transition matrix E of one
step, and serves for the fraction of a step that is left over. The binary digits of the number of
whole steps pick among the repeated squares of E. The laws of the state are the columns of an array.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linear import dot, power_of_two
from ..._core.platform import on_cpu
from ..._expm import Chain, uniformised

# The binary digits of a number of steps: enough for a rate times an observation of about 10^12.
_DIGITS = 44
# Up to so many states, a product written as a sum fuses with its neighbours, and is the quicker.
_MOST_FUSED_STATES = 7

# What reverse mode keeps: the columns before each digit, and the exponents.
_Residuals: TypeAlias = tuple[Float[Array, "digits s n"], Float[Array, " n"]]


def surrogate_log_probability(
    chain: Chain,
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    *,
    intervals: bool,
    sample_size: Float[Array, ""],
) -> Float[Array, " n"]:
    """About log P(lower < X <= upper), or the log density where the two bounds are equal.

    The errors are too small for `sample_size` observations to notice. Unless `intervals` is set,
    each pair of bounds must be equal, or have an infinite upper one.
    """
    states = len(chain.starts)
    rate, P = uniformised(chain.matrix())
    # The relative error of the rates goes as step^2, and the posterior's width as 1 / sqrt(n). The
    # 16 keeps a step below a quarter of the shortest mean stay, however few the data.
    step = 0.5 * lax.stop_gradient(sample_size + 16) ** -0.25
    identity = np.eye(states, dtype=P.dtype)
    step_generator = step * (P.T - identity)
    absorbed = identity[:, -1:]
    alive = 1 - absorbed

    is_bounded = upper < np.inf
    x = jnp.maximum(lower, 0)
    laws = jnp.broadcast_to(chain.starts[:, None], (states, len(x)))
    laws = _advanced(laws, step_generator, x * (rate / step))
    if intervals:
        # A path must be alive at the lower bound, unless the interval takes in the atom.
        laws *= jnp.where(lower[None] < 0, 1, alive)
        laws = _advanced(laws, step_generator, jnp.where(is_bounded, upper - x, 0) * (rate / step))
    exits = jnp.pad(chain.exits, (0, 1))[:, None]
    endings = jnp.where((lower == upper)[None], exits, jnp.where(is_bounded[None], absorbed, alive))
    # The floor keeps the gradient finite where a row underflows, even times a large weight.
    floor = jnp.finfo(x.dtype).tiny ** 0.75
    is_certain = (lower < 0) & ~is_bounded
    return jnp.where(is_certain, 0, jnp.log((laws * endings).sum(0) + floor))


def _advanced(
    laws: Float[Array, "s n"], A: Float[Array, "s s"], steps: Float[Array, " n"]
) -> Float[Array, "s n"]:
    """About `expm(A * steps[i]) @ laws[:, i]` for each column i, where A is small.

    The identity rides along as s more columns, which the series turns into E = expm(A).
    """
    states = len(A)
    columns = jnp.hstack([laws, np.eye(states, dtype=laws.dtype)])
    is_law = (np.arange(len(steps) + states) < len(steps)).astype(steps.dtype)
    steps = jnp.append(steps, np.ones(states, steps.dtype))
    whole_steps = lax.stop_gradient(jnp.floor(steps)) * is_law
    fraction = (steps - whole_steps)[None]
    columns += fraction * _product(A, columns + fraction / 2 * _product(A, columns))
    return _times_powers(columns, whole_steps)[:, :-states]


def _product(matrix: Float[Array, "s s"], columns: Float[Array, "s n"]) -> Float[Array, "s n"]:
    """`matrix @ columns`, in the way that is quicker for this size."""
    if len(matrix) > _MOST_FUSED_STATES:
        return dot(matrix, columns)
    return (matrix[:, :, None] * columns[None]).sum(1)


@jax.custom_vjp
def _times_powers(
    columns: Float[Array, "s n"], exponents: Float[Array, " n"]
) -> Float[Array, "s n"]:
    """`E^exponents[i] @ columns[:, i]` for each column i, where the last s columns are E.

    Reverse mode is written by hand, so that the loop can stop at the highest digit in use. JAX can
    reverse only a loop of fixed length.
    """
    result, _ = _forward(columns, exponents)
    return result


def _forward(
    columns: Float[Array, "s n"], exponents: Float[Array, " n"]
) -> tuple[Float[Array, "s n"], _Residuals]:
    """The value of `_times_powers`, and the residuals for its reverse mode."""

    def multiply_in(digit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, history = carry
        history = lax.dynamic_update_index_in_dim(history, columns, digit, 0)
        E, is_multiplied = _factor(columns, exponents, digit)
        # Rescaled as in the kernel, or squaring would double the rounding error of a slow phase.
        products = _product(E / E.sum(0, keepdims=True), columns)
        return jnp.where(is_multiplied, products, columns), history

    start = (columns, jnp.zeros((_DIGITS, *columns.shape), columns.dtype))
    columns, history = lax.fori_loop(np.int32(0), _digit_count(exponents), multiply_in, start)
    return columns, (history, exponents)


def _backward(
    residuals: _Residuals, cotangents: Float[Array, "s n"]
) -> tuple[Float[Array, "s n"], None]:
    """The cotangents of the columns that `_times_powers` was given. The exponents have none.

    This ignores the rescaling of each square on purpose. Its derivative would cancel part of that
    in the diagonal of T, from which `target.py` reads the time spent in each phase.
    """
    history, exponents = residuals
    digits = _digit_count(exponents)

    def pull_back(done: Array, cotangents: Array) -> Array:
        digit = digits - 1 - done
        columns = lax.dynamic_index_in_dim(history, digit, keepdims=False)
        E, is_multiplied = _factor(columns, exponents, digit)
        of_columns = jnp.where(is_multiplied, _product(E.T, cotangents), cotangents)
        of_E = dot(jnp.where(is_multiplied, cotangents, 0), columns.T)
        return of_columns + jnp.pad(of_E, ((0, 0), (len(exponents) - len(E), 0)))

    return lax.fori_loop(np.int32(0), digits, pull_back, cotangents), None


_times_powers.defvjp(_forward, _backward)


def _factor(
    columns: Float[Array, "s n"], exponents: Float[Array, " n"], digit: Int[Array, ""]
) -> tuple[Float[Array, "s s"], Bool[Array, "1 n"]]:
    """E^(2^digit), and the columns that it multiplies: those with this digit, and its own."""
    states, count = columns.shape
    shifted = exponents * power_of_two(-1 - digit.astype(exponents.dtype))
    has_digit = shifted - jnp.floor(shifted) >= 0.5
    is_E = np.arange(count) >= count - states
    return columns[:, -states:], (has_digit | is_E)[None]


def _digit_count(exponents: Float[Array, " n"]) -> Int[Array, ""] | np.int32:
    """The binary digits to loop over: on a CPU, only those of the largest exponent.

    An accelerator would wait for the host at each trip of a loop of unknown length.
    """
    if not on_cpu():
        return np.int32(_DIGITS)
    return (exponents.max() >= 2 ** np.arange(_DIGITS, dtype=exponents.dtype)).sum(dtype=jnp.int32)
