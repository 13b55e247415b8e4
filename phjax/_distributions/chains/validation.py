"""What makes a starting vector and a matrix an absorbing Markov chain."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.inputs import (
    Numbers,
    as_floats,
    as_phase_count,
    common_shape,
    is_traced,
    nan_unless,
    require,
)
from ..._core.linear import complement, reachable
from ..._core.programs import program
from .chain_law import has_valid_entries
from .complements import Complements


class _Verdicts(NamedTuple):
    """Where each condition holds."""

    starts_are_valid: Array
    starts_sum_to_one_at_most: Array
    entries_are_valid: Array
    exits_are_not_negative: Array
    can_exit: Array


def checked_parameters(
    pi: Numbers, matrix: Numbers, *, discrete: bool, known_exits: Array | bool = False
) -> tuple[Array, Array, Complements]:
    """`pi`, T (or P, if `discrete`) and their complements, with one batch shape and one precision.

    `known_exits` marks phases whose exit may be too small to read off the matrix.
    """
    name = "P" if discrete else "T"
    if hasattr(matrix, "shape") and matrix.shape and matrix.shape[-1]:
        as_phase_count(matrix.shape[-1], name)
    pi, matrix = as_floats(**{"pi": pi, name: matrix})
    if pi.ndim < 1 or pi.shape[-1] == 0 or matrix.shape[-2:] != 2 * pi.shape[-1:]:
        raise ValueError(
            f"`pi` has shape {pi.shape} and `{name}` has shape {matrix.shape}, but for p phases "
            "they must have shapes (..., p) and (..., p, p)."
        )
    as_phase_count(pi.shape[-1], name)
    common_shape(**{"pi": pi.shape[:-1], name: matrix.shape[:-2]})
    fields, all_valid, verdicts = _judged(pi, matrix, known_exits, discrete)
    if not is_traced(all_valid) and not all_valid:
        _refuse(np.asarray(pi), np.asarray(matrix), verdicts, discrete)
    return fields


@partial(program, static="discrete")
def _judged(
    pi: Array, matrix: Array, known_exits: Array, discrete: bool
) -> tuple[tuple[Array, Array, Complements], Array, _Verdicts]:
    """The fields of the law, with NaN for an invalid member; whether there is none; and why."""
    verdicts = _verdicts(*jax.lax.stop_gradient((pi, matrix)), known_exits, discrete)
    has_valid_start = verdicts.starts_are_valid.all(-1) & verdicts.starts_sum_to_one_at_most
    is_valid_row = (
        verdicts.entries_are_valid.all(-1) & verdicts.exits_are_not_negative & verdicts.can_exit
    )
    is_valid = jnp.logical_and(*jnp.broadcast_arrays(has_valid_start, is_valid_row.all(-1)))
    pi = nan_unless(pi, is_valid[..., None])
    matrix = nan_unless(matrix, is_valid[..., None, None])
    return (pi, matrix, Complements.read(pi, matrix, discrete)), is_valid.all(), verdicts


def _verdicts(pi: Array, matrix: Array, known_exits: Array, discrete: bool) -> _Verdicts:
    exits = complement(matrix, float(discrete))
    return _Verdicts(
        starts_are_valid=jnp.isfinite(pi) & (pi >= 0),
        starts_sum_to_one_at_most=complement(pi, 1.0) >= 0,
        entries_are_valid=has_valid_entries(matrix, discrete),
        exits_are_not_negative=exits >= 0,
        can_exit=reachable((exits > 0) | known_exits, matrix.mT > 0),
    )


def _refuse(pi: np.ndarray, matrix: np.ndarray, verdicts: _Verdicts, discrete: bool) -> None:
    """Raise the error for the first condition that fails."""
    demand = "starting probabilities must be finite and not negative"
    require(verdicts.starts_are_valid, pi, "pi", demand)
    demand = "`pi` must sum to 1 at most. Divide it by its sum"
    require(verdicts.starts_sum_to_one_at_most, pi.sum(-1), "sum(pi)", demand)

    name = "P" if discrete else "T"
    moves = "transition probabilities" if discrete else "jump rates"
    demand = f"entries must be finite, and {moves} cannot be negative"
    require(verdicts.entries_are_valid, matrix, name, demand)
    if discrete:
        demand = "no row sum may be above 1. Lower its entries"
    else:
        demand = "no row sum may be positive. Lower its diagonal entry"
    require(verdicts.exits_are_not_negative, matrix.sum(-1), f"row sum of {name}", demand)
    demand = (
        "that phase can never exit: no path leads from it to absorption. "
        f"Give it, or a phase it reaches, a row sum below {int(discrete)}"
    )
    require(verdicts.can_exit, matrix.sum(-1), f"row sum of {name}", demand)
