"""start exp(Qx) end for complex Q, as Laplace transforms in time need it.

Complex entries cancel, so this is right in absolute terms only, and has no use for logarithms.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._linear import dot
from .plain import climb

_LEVELS = 64
_TERMS = 18


def oscillating_survival(
    start: Complex[Array, " s"], Q: Complex[Array, "s s"], x: Float[Array, " n"]
) -> Complex[Array, " n"]:
    """The sum of start exp(Q x[i]) over all states but the last, for finite x >= 0.

    The rows of Q sum to zero and its last state absorbs. As in the plain kernel, qx = m + r with
    m whole: a series serves for r, and repeated squaring for m.
    """
    q = lax.stop_gradient(jnp.abs(Q).max())
    identity = jnp.eye(len(Q), dtype=Q.dtype)
    P = identity + Q / q
    # Further out the result is NaN, unless it has already died away.
    reach = 2.0 ** (_LEVELS - 1)
    steps = jnp.minimum(q * x, reach)
    m = jnp.floor(lax.stop_gradient(steps))
    r = steps - m

    def next_term(term: Array, k: Array) -> tuple[Array, Array]:
        return dot(term, P) / k, term

    _, terms = lax.scan(next_term, identity, jnp.arange(1, _TERMS + 1, dtype=x.dtype))

    columns = climb(jnp.tile(start[:, None], len(x)), terms.sum(0) / math.e, m, reach)
    coefficients = dot(terms[::-1, :, :-1].sum(-1), columns)
    values = jnp.polyval(coefficients, r, unroll=_TERMS) * jnp.exp(-r)
    return jnp.where(
        (steps == reach) & (jnp.abs(values) > jnp.finfo(x.dtype).tiny), jnp.nan, values
    )
