"""What makes a starting vector and a matrix an absorbing Markov chain."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import (
    Numbers,
    as_floats,
    common_shape,
    is_traced,
    phase_count,
    poisoned,
    require,
)
from .._linear import reachable, shortfall
from .ends import Ends


def checked(
    pi: Numbers, matrix: Numbers, *, discrete: bool, known_exits: Array | bool = False
) -> tuple[Array, Array, Ends]:
    """`pi`, T (or P, if `discrete`) and their ends, with one batch shape and one precision.

    `known_exits` marks phases whose exit may be too small to read off the matrix.
    """
    name = "P" if discrete else "T"
    if hasattr(matrix, "shape") and matrix.shape and matrix.shape[-1]:
        phase_count(matrix.shape[-1], name)
    pi, matrix = as_floats(**{"pi": pi, name: matrix})
    if pi.ndim < 1 or pi.shape[-1] == 0 or matrix.shape[-2:] != 2 * pi.shape[-1:]:
        raise ValueError(
            f"`pi` has shape {pi.shape} and `{name}` has shape {matrix.shape}, but for p phases "
            "they must have shapes (..., p) and (..., p, p)."
        )
    phase_count(pi.shape[-1], name)
    common_shape(**{"pi": pi.shape[:-1], name: matrix.shape[:-2]})
    fields, valid, tests = _tested(pi, matrix, known_exits, discrete)
    if not is_traced(valid) and not valid:
        _refuse(np.asarray(pi), np.asarray(matrix), tests, discrete)
    return fields


@partial(jax.jit, static_argnames="discrete")
def _tested(pi: Array, matrix: Array, known_exits: Array, discrete: bool) -> tuple[Any, ...]:
    valid, tests = _tests(pi, matrix, known_exits, discrete)
    pi, matrix = poisoned(pi, valid[..., None]), poisoned(matrix, valid[..., None, None])
    return (pi, matrix, Ends.read(pi, matrix, discrete)), valid.all(), tests


def _tests(
    pi: Array, matrix: Array, known_exits: Array, discrete: bool
) -> tuple[Array, tuple[Array, ...]]:
    pi, matrix = jax.lax.stop_gradient((pi, matrix))
    exits = shortfall(matrix, float(discrete))
    any_sign = jnp.broadcast_to(jnp.eye(pi.shape[-1], dtype=bool) & (not discrete), matrix.shape)
    starts = jnp.isfinite(pi) & (pi >= 0)
    total = shortfall(pi, 1.0) >= 0
    entries = jnp.isfinite(matrix) & ((matrix >= 0) | any_sign)
    rows = exits >= 0
    leaves = reachable((exits > 0) | known_exits, matrix.mT > 0)
    both = starts.all(-1) & total, (entries.all(-1) & rows & leaves).all(-1)
    valid = jnp.logical_and(*jnp.broadcast_arrays(*both))
    return valid, (starts, total, entries, rows, leaves)


def _refuse(pi: np.ndarray, matrix: np.ndarray, tests: tuple[Array, ...], discrete: bool) -> None:
    starts, total, entries, rows, leaves = tests
    name, limit = ("P", 1) if discrete else ("T", 0)
    moves = "transition probabilities" if discrete else "jump rates"
    require(starts, pi, "pi", "starting probabilities must be finite and not negative")
    require(total, pi.sum(-1), "sum(pi)", "`pi` must sum to 1 at most. Divide it by its sum")
    require(entries, matrix, name, f"entries must be finite, and {moves} cannot be negative")
    sums, row_sum = matrix.sum(-1), f"row sum of {name}"
    lower = "its entries" if discrete else "its diagonal entry"
    sign = "above 1" if discrete else "positive"
    require(rows, sums, row_sum, f"no row sum may be {sign}. Lower {lower}")
    require(
        leaves,
        sums,
        row_sum,
        "that phase can never exit: no path leads from it to absorption. "
        f"Give it, or a phase it reaches, a row sum below {limit}",
    )
