"""The probability of what can be seen of one absorbing chain: a value, a tail or an interval."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._expm import Arithmetic, Chain, Wide, evaluate, flow, toward_middle

# The rows of `ends`: what pi exp(Tx) is multiplied by to give each function.
DENSITY, SURVIVAL, ABSORBED = range(3)


def ends(exits: Float[Array, " p"]) -> Float[Array, "3 s"]:
    """The vectors t, e and the indicator of absorption, over the states of the chain."""
    absorbed = (jnp.arange(len(exits) + 1) == len(exits)).astype(exits.dtype)
    return jnp.stack([jnp.append(exits, 0), 1 - absorbed, absorbed])


def log_between(
    chain: Chain,
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    *,
    discrete: bool,
    intervals: bool,
    kinds: int,
    careful: bool = True,
) -> Float[Array, " n"]:
    """log P(lower < X <= upper), or the log density where the two are equal.

    A negative `lower` takes in the atom. Unless `intervals`, every event is a value or reaches to
    one end of the line, which is much cheaper, and needs only the first `kinds` of `ends`.
    `careful` is as in `evaluate`.
    """
    start, moves = chain.starts, chain.matrix(discrete)
    vectors = ends(chain.exits)
    exact, unbounded, from_below = lower == upper, upper == jnp.inf, lower < 0
    kind = jnp.where(exact, DENSITY, jnp.where(unbounded, SURVIVAL, ABSORBED))
    if not intervals and not discrete:
        x = jnp.where(kind == ABSORBED, upper, lower)
        logs = flow(
            chain,
            vectors[:kinds],
            x,
            jnp.minimum(kind, kinds - 1),
            log=True,
            careful=careful,
        )
        return jnp.where(from_below & unbounded, 0, logs)

    # Survive to the lower end, then be absorbed within the width: no difference of two tails.
    first = jnp.where(from_below, 0, lower)
    gaps = jnp.stack([first, jnp.where(unbounded, 0, upper - first)], axis=1)
    size = lax.stop_gradient(vectors.max(-1))
    alive = jnp.where(from_below[:, None], 1, vectors[SURVIVAL])
    masks = jnp.stack([alive, (vectors / size[:, None])[kind]], axis=1)

    def from_both_ends(gaps: Array, masks: Array) -> Array:
        rows, columns = toward_middle(start, moves, vectors[ABSORBED], gaps)
        has_width = masks[:, 1, -1:] > 0
        return (rows * masks[:, 0] * jnp.where(has_width, columns, masks[:, 1])).sum(-1)[:, None]

    options: dict[str, Any] = {"careful": careful, "shortcut": None if discrete else from_both_ends}
    logs = passing(chain, gaps, masks, discrete=discrete, **options).log()
    return jnp.where(from_below & unbounded, 0, logs + jnp.log(size)[kind])


def passing(
    chain: Chain,
    gaps: Float[Array, "n legs"],
    masks: Float[Array, "n legs s"],
    *,
    discrete: bool,
    **options: Any,
) -> Wide:
    """The mass left when the chain runs for each gap in turn, and is masked after each.

    The `options` are those of `evaluate`.
    """
    start, moves = chain.starts, chain.matrix(discrete)

    def formula(numbers: Arithmetic, gaps: Array, masks: Array) -> Any:
        move = numbers.power if discrete else numbers.advance

        def leg(rows: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
            return move(rows, moves, inputs[0]) * inputs[1], None

        rows = numbers.lift(jnp.tile(start, (len(gaps), 1)))
        return lax.scan(leg, rows, (gaps.T, masks.swapaxes(0, 1)))[0].sum(-1)[:, None]

    needed = (gaps > 0).any(-1) & masks.any(-1).all(-1)
    return evaluate(formula, gaps, masks, needed=needed, **options)[:, 0]
