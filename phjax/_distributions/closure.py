"""Sums, extremes and mixtures of independent phase-type variables, which are phase-type again."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._batching import over_batch
from .._expm import Chain
from .._inputs import Numbers, as_float, phase_count, poisoned, probability, require
from .._linear import dot, occupation, rounding
from .arguments import aligned, require_distribution
from .discrete import DiscretePhaseType
from .phase_type import PhaseType

Law = TypeVar("Law", PhaseType, DiscretePhaseType)
Parts = tuple[Array, Array, Array]


def convolve(a: Law, b: Law) -> Law:
    """The law of A + B, with as many phases as both have. Batch shapes broadcast.

    Example:
        >>> print(f"{ph.convolve(ph.exponential(2.0), ph.erlang(2, 1.0)).mean():.1f}")
        2.5
    """
    _require_alike(a=a, b=b)
    return _combine(_convolve, a.phases + b.phases, a=a, b=b)


def minimum(a: Law, b: Law) -> Law:
    """The law of min(A, B), with a phase for each pair of theirs."""
    _require_alike(a=a, b=b)
    return _combine(_minimum, a.phases * b.phases, a=a, b=b)


def maximum(a: Law, b: Law) -> Law:
    """The law of max(A, B), with a phase for each pair of theirs and for each alone."""
    _require_alike(a=a, b=b)
    return _combine(_maximum, (a.phases + 1) * (b.phases + 1) - 1, a=a, b=b)


def mixture(weights: Numbers, components: Iterable[Law]) -> Law:
    """The law that is `components[i]` with probability `weights[..., i]`. The weights sum to 1."""
    laws = {f"components[{i}]": law for i, law in enumerate(components)}
    _require_alike(**laws)
    like = np.result_type(np.float32, *(law.pi.dtype for law in laws.values()))
    weights = as_float(weights, "weights", like)
    if not laws or weights.shape[-1:] != (len(laws),):
        raise ValueError(
            f"`weights` has shape {weights.shape} and there are {len(laws)} `components`. "
            "Pass at least one component, and a weight for each."
        )
    weights = probability(weights, "weights")
    total = weights.sum(-1)
    whole = jnp.abs(total - 1) <= rounding(len(laws), np.float32)
    require(whole, total, "sum(weights)", "`weights` must sum to 1. Divide them by their sum")
    phases = sum(law.phases for law in laws.values())
    return _combine(_mixture, phases, weights=poisoned(weights, whole[..., None]), **laws)


def random_sum(count: DiscretePhaseType, summand: Law) -> Law:
    """The law of X_1 + ... + X_N for a `count` N of independent copies of `summand`.

    Example:
        >>> total = ph.random_sum(ph.negative_binomial(2, 0.5), ph.exponential(0.1))
        >>> print(f"{total.atom:.2f} {total.mean():.1f}")
        0.25 20.0
    """
    require_distribution(count, "count", DiscretePhaseType)
    _require_alike(summand=summand)
    return _combine(_random_sum, count.phases * summand.phases, count=count, summand=summand)


def _require_alike(**laws: Any) -> None:
    for name, law in laws.items():
        require_distribution(law, name, PhaseType, DiscretePhaseType)
    names = {law._discrete: name for name, law in laws.items()}
    if len(names) > 1:
        raise ValueError(
            f"`{names[True]}` is discrete and `{names[False]}` is continuous, and the result would "
            "be neither. Pass laws of one kind; `random_sum` adds a discrete number of either."
        )


def _combine(rule: Callable[..., Parts], phases: int, **operands: Any) -> Any:
    """The law whose start, jumps and exits `rule` gives, of the kind of the last operand."""
    phase_count(phases, "the result")
    ranks = {name: (value, 1) for name, value in operands.items()}
    return _combined(rule, aligned(**ranks))


@partial(jax.jit, static_argnames="rule")
def _combined(rule: Callable[..., Parts], operands: tuple) -> Any:
    def one(*members: Any) -> Any:
        return members[-1]._of(Chain.of(*rule(*members), discrete=members[-1]._discrete))

    return over_batch(one, operands[-1].batch_shape, *operands)


def _convolve(a: Any, b: Any) -> Parts:
    jumps = (
        block_diag(a._matrix, b._matrix).at[: a.phases, a.phases :].set(jnp.outer(a._exits, b.pi))
    )
    return (
        jnp.append(a.pi, a.atom * b._chain.starts),
        jumps,
        jnp.append(a._exits * b.atom, b._exits),
    )


def _side_by_side(a: Any, b: Any) -> tuple[Array, Array]:
    """The start and the moves of both chains at once. The last state has both absorbed."""
    (start_a, A), (start_b, B) = ((x._chain.starts, x._chain.matrix(x._discrete)) for x in (a, b))
    if a._discrete:
        return jnp.kron(start_a, start_b), jnp.kron(A, B)
    same_a, same_b = (jnp.eye(len(M), dtype=M.dtype) for M in (A, B))
    return jnp.kron(start_a, start_b), jnp.kron(A, same_b) + jnp.kron(same_a, B)


def _maximum(a: Any, b: Any) -> Parts:
    start, moves = _side_by_side(a, b)
    return start, moves[:-1, :-1], moves[:-1, -1]


def _minimum(a: Any, b: Any) -> Parts:
    start, moves = _side_by_side(a, b)
    both = np.pad(np.ones((a.phases, b.phases), bool), (0, 1)).ravel()
    rows = moves[both]
    return jnp.append(start[both], start[~both].sum()), rows[:, both], rows[:, ~both].sum(-1)


def _mixture(weights: Array, *laws: Any) -> Parts:
    pi = jnp.concatenate([weight * law.pi for weight, law in zip(weights, laws, strict=True)])
    atom = dot(weights, jnp.stack([law.atom for law in laws]))
    jumps = reduce(block_diag, [law._matrix for law in laws])
    return jnp.append(pi, atom), jumps, jnp.concatenate([law._exits for law in laws])


def _random_sum(count: DiscretePhaseType, summand: Any) -> Parts:
    # Terms that are zero take no time: `skip` counts the visits until the next that is not.
    positive = summand.pi.sum()
    skip, _ = occupation(summand.atom * count.P, positive + summand.atom * count._exits)
    stops = dot(skip, count._exits)
    start = jnp.kron(dot(count.pi, skip), summand.pi)
    atom = count.atom + summand.atom * dot(count.pi, stops)
    within = jnp.kron(jnp.eye(count.phases, dtype=skip.dtype), summand._matrix)
    onward = jnp.kron(dot(count.P, skip), jnp.outer(summand._exits, summand.pi))
    return jnp.append(start, atom), within + onward, jnp.kron(stops, summand._exits)
