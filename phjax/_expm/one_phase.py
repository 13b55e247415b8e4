"""The closed forms of a continuous chain with one phase, which needs no kernel.

With rate of decay a = -T and exit rate t, the phase holds pi e^(-ax) at time x, and the absorbing
state holds atom + pi t (1 - e^(-ax)) / a. As in the kernel, a and t are variables of their own.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.linear import safe_divide, safe_log
from .._core.transforms.primitives import materialized
from .chain import Chain

# Below this ax, the derivatives of (1 - e^(-ax)) / a would cancel, and a series takes its place.
# Its terms then fall below rounding within so many.
_SHORT = 0.25
_TERMS = 13


def expectation_in_phase(
    chain: Chain, rewards: Float[Array, "kinds 2"], x: Array, kind: Int[Array, " n"], log: bool
) -> Float[Array, " n"]:
    """`expectation`, where the absorbing state has no reward."""
    if log:
        return _of_kind(safe_log(rewards[:, 0]) + safe_log(chain.pi), kind) - _decays(chain, x)
    return _of_kind(rewards[:, 0], kind) * (chain.pi[0] * jnp.exp(-_decays(chain, x)))


def expectation(
    chain: Chain, rewards: Float[Array, "kinds 2"], x: Array, kind: Int[Array, " n"], log: bool
) -> Float[Array, " n"]:
    """starts exp(Qx) rewards[kind] at finite x >= 0, or its logarithm."""
    at_end = _of_kind(rewards[:, 1], kind)
    in_phase = expectation_in_phase(chain, rewards, x, kind, log=False)
    stay = _limited_stay(chain, x)
    # A logarithm needs the digits of an absorbed mass that would underflow.
    scale = _scale_of(chain.atom + in_phase + chain.exits[0] * stay) if log else 1.0
    absorbed = chain.atom * scale * scale + chain.pi[0] * (chain.exits[0] * scale) * (stay * scale)
    values = in_phase * scale * scale + absorbed * at_end
    if not log:
        return values
    logs = safe_log(materialized(jnp.where(at_end == 0, 1, values))) - 2 * jnp.log(scale)
    return jnp.where(at_end == 0, expectation_in_phase(chain, rewards, x, kind, log=True), logs)


def log_interval_probability(
    chain: Chain, rewards: Float[Array, "3 2"], times: Float[Array, "n 2"], kind: Int[Array, " n"]
) -> Float[Array, " n"]:
    """As the function of this name in `kernel.py`."""
    start, width = times.T
    has_width = width > 0
    stay = _limited_stay(chain, jnp.where(has_width, width, 1))
    within = safe_log(chain.pi[0]) - _decays(chain, start) + safe_log(chain.exits[0])
    at_start = expectation(chain, rewards, start, kind, log=True)
    return jnp.where(has_width, within + safe_log(stay), at_start)


def _of_kind(values: Float[Array, " kinds"], kind: Int[Array, " n"]) -> Float[Array, " n"]:
    return lax.select_n(kind, *(jnp.broadcast_to(value, kind.shape) for value in values))


def _decays(chain: Chain, x: Array) -> Array:
    """ax, held below overflow."""
    decays = -chain.jumps[0, 0] * x
    largest = jnp.finfo(x.dtype).max
    return jnp.where(decays > largest, largest, decays)


def _limited_stay(chain: Chain, x: Array) -> Array:
    """(1 - e^(-ax)) / a: the mean time in the phase up to x."""
    decays = _decays(chain, x)
    is_short = decays < _SHORT
    short = jnp.where(is_short, decays, 0)
    series = jnp.zeros_like(x)
    for k in range(_TERMS, 0, -1):
        series = 1 / math.factorial(k) - short * series
    rate = jnp.where(is_short, 1, -chain.jumps[0, 0])
    return materialized(jnp.where(is_short, x * series, safe_divide(-jnp.expm1(-decays), rate)))


def _scale_of(mass: Array) -> Array:
    """A constant whose square lifts a tiny mass out of underflow, and 1 for any other mass."""
    root = float(jnp.finfo(mass.dtype).tiny) ** 0.5
    return jnp.where(lax.stop_gradient(mass) < root, 1 / root, jnp.ones_like(mass))
