"""Sums, extremes and mixtures of independent phase-type variables, which are phase-type again.

The constructions are in Neuts (1981), "Matrix-Geometric Solutions in Stochastic Models", chapter 2.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, TypeVar, overload

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._core.batching import over_batch
from .._core.inputs import (
    Numbers,
    as_float,
    as_phase_count,
    nan_unless,
    require,
    require_probability,
)
from .._core.linear import dot, kronecker_sum, occupation_times, rounding_error
from .._core.programs import program
from .._expm import Chain
from .arguments import broadcast_batches, require_distribution
from .chains.chain_law import ChainLaw
from .derived.mixture import Mixture
from .discrete import DiscretePhaseType
from .loss import Loss, require_loss
from .phase_type import PhaseType

Law = TypeVar("Law", PhaseType, DiscretePhaseType)
# The weights of a chain's starts, jumps and exits.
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


@overload
def mixture(weights: Numbers, components: Iterable[Law]) -> Law: ...
@overload
def mixture(weights: Numbers, components: Iterable[Loss]) -> Loss: ...
def mixture(weights: Numbers, components: Iterable[Any]) -> Any:
    """The law that is `components[i]` with probability `weights[..., i]`. The weights sum to 1.

    The components are any losses, or all discrete. If they are all plain, so is the result.

    Example:
        >>> lines = [ph.exponential(1.0), ph.Layer(ph.exponential(0.1), limit=5.0)]
        >>> print(f"{ph.mixture([0.8, 0.2], lines).mean():.4f}")
        1.5869
    """
    laws = {f"components[{i}]": law for i, law in enumerate(components)}
    is_plain = not any(isinstance(x, Loss) and x._as_phase_type() is None for x in laws.values())
    if is_plain:
        _require_alike(**laws)
    else:
        laws = {name: require_loss(law, name) for name, law in laws.items()}
    like = np.result_type(np.float32, *(law._dtype for law in laws.values()))
    weights = as_float(weights, "weights", like)
    if not laws or weights.shape[-1:] != (len(laws),):
        raise ValueError(
            f"`weights` has shape {weights.shape} and there are {len(laws)} `components`. "
            "Pass at least one component, and a weight for each."
        )
    weights = require_probability(weights, "weights")
    total = weights.sum(-1)
    whole = jnp.abs(total - 1) <= rounding_error(len(laws), np.float32)
    require(whole, total, "sum(weights)", "`weights` must sum to 1. Divide them by their sum")
    weights = nan_unless(weights, whole[..., None])
    if not is_plain:
        return Mixture(weights, laws)
    phases = sum(law.phases for law in laws.values())
    return _combine(_mixture, phases, weights=weights, **laws)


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


def _require_alike(**laws: ChainLaw) -> None:
    for name, law in laws.items():
        require_distribution(law, name, PhaseType, DiscretePhaseType)
    names = {law._discrete: name for name, law in laws.items()}
    if len(names) > 1:
        raise ValueError(
            f"`{names[True]}` is discrete and `{names[False]}` is continuous, and the result would "
            "be neither. Pass laws of one kind; `random_sum` adds a discrete number of either."
        )


def _combine(rule: Callable[..., Parts], phases: int, **operands: ChainLaw | Array) -> Any:
    """The law whose start, jumps and exits `rule` gives, of the kind of the last operand."""
    as_phase_count(phases, "the result")
    ranks = {name: (value, 1) for name, value in operands.items()}
    return _combined(rule, broadcast_batches(**ranks))


@partial(program, static="rule")
def _combined(rule: Callable[..., Parts], operands: tuple) -> ChainLaw:
    def one(*members: ChainLaw) -> ChainLaw:
        return members[-1]._from_chain(Chain.of(*rule(*members), discrete=members[-1]._discrete))

    return over_batch(one, operands[-1].batch_shape, *operands)


def _convolve(a: ChainLaw, b: ChainLaw) -> Parts:
    jumps = (
        block_diag(a._matrix, b._matrix).at[: a.phases, a.phases :].set(jnp.outer(a._exits, b.pi))
    )
    return (
        jnp.append(a.pi, a.atom * b._chain.starts),
        jumps,
        jnp.append(a._exits * b.atom, b._exits),
    )


def _side_by_side(a: ChainLaw, b: ChainLaw) -> tuple[Array, Array]:
    """The start and the moves of both chains at once. The last state has both absorbed."""
    (start_a, A), (start_b, B) = ((x._chain.starts, x._chain.matrix(x._discrete)) for x in (a, b))
    if a._discrete:
        return jnp.kron(start_a, start_b), jnp.kron(A, B)
    return jnp.kron(start_a, start_b), kronecker_sum(A, B)


def _maximum(a: ChainLaw, b: ChainLaw) -> Parts:
    start, moves = _side_by_side(a, b)
    return start, moves[:-1, :-1], moves[:-1, -1]


def _minimum(a: ChainLaw, b: ChainLaw) -> Parts:
    start, moves = _side_by_side(a, b)
    both = np.pad(np.ones((a.phases, b.phases), bool), (0, 1)).ravel()
    rows = moves[both]
    return jnp.append(start[both], start[~both].sum()), rows[:, both], rows[:, ~both].sum(-1)


def _mixture(weights: Array, *laws: ChainLaw) -> Parts:
    pi = jnp.concatenate([weight * law.pi for weight, law in zip(weights, laws, strict=True)])
    atom = dot(weights, jnp.stack([law.atom for law in laws]))
    jumps = reduce(block_diag, [law._matrix for law in laws])
    return jnp.append(pi, atom), jumps, jnp.concatenate([law._exits for law in laws])


def _random_sum(count: DiscretePhaseType, summand: ChainLaw) -> Parts:
    # Terms that are zero take no time: `skip` counts the visits until the next that is not.
    positive = summand.pi.sum()
    skip, _ = occupation_times(summand.atom * count.P, positive + summand.atom * count._exits)
    stops = dot(skip, count._exits)
    start = jnp.kron(dot(count.pi, skip), summand.pi)
    atom = count.atom + summand.atom * dot(count.pi, stops)
    within = jnp.kron(jnp.eye(count.phases, dtype=skip.dtype), summand._matrix)
    onward = jnp.kron(dot(count.P, skip), jnp.outer(summand._exits, summand.pi))
    return jnp.append(start, atom), within + onward, jnp.kron(stops, summand._exits)
