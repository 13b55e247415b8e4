"""The moments of a total, from those of one claim and of the count."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions import Loss
from .counts import Count


def moment(claim: Loss, count: Count, k: int) -> Float[Array, ""]:
    """E S^k, by the recursion of De Pril (1986), "Moments of a class of compound distributions".

    With m_j the moments of a claim, E S^n is the sum over j from 1 to n of
    C(n, j) (dispersion (1 - j / n) + mean j / n) m_j E S^(n - j). No term is negative.
    """
    of_total = [jnp.ones_like(count.mean)]
    if k == 0:
        return of_total[0]
    of_claim = [claim._moment(j) for j in range(1, k + 1)]
    is_infinite = of_claim[-1] == jnp.inf
    of_claim = [jnp.where(is_infinite, 0, value) for value in of_claim]
    for n in range(1, k + 1):
        total = jnp.zeros_like(count.mean)
        for j in range(1, n + 1):
            weight = count.dispersion * (1 - j / n) + count.mean * (j / n)
            total += float(math.comb(n, j)) * weight * of_claim[j - 1] * of_total[n - j]
        of_total.append(total)
    return jnp.where(is_infinite & (count.mean > 0), jnp.inf, of_total[k])


def variance(claim: Loss, count: Count) -> Float[Array, ""]:
    """Var S = E N (E X^2 + dispersion (E X)^2), in which nothing cancels."""
    second = claim._moment(2)
    is_infinite = second == jnp.inf
    first = jnp.where(is_infinite, 0, claim._moment(1))
    per_claim = jnp.where(is_infinite, 0, second) + count.dispersion * first**2
    return jnp.where(is_infinite & (count.mean > 0), jnp.inf, count.mean * per_claim)
