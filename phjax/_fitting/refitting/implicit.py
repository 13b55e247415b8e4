"""The maximum of an objective as a differentiable function of it, by the implicit function theorem.

At a maximum the gradient g is zero. If the objective changes, the point z therefore moves by
dz = I^-1 dg, where I is minus the Hessian. The variables are roots of rates, so a rate at zero is
an ordinary stationary point. Many points describe one law, so I is singular, and I^-1 stands for
its pseudo-inverse: the point does not move along directions in which the likelihood is flat.

Blondel et al. (2022), "Efficient and modular implicit differentiation".
"""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from ..._core.namespaces import numpy_rules
from ..._core.platform import on_cpu
from ..._core.transforms.operations import Flags, substituted
from ..optimize.loops import PackedObjective, Summit, free_variables, maximize
from ..parameters.point import Point

# Along a flat direction, the curvature is of the size of the gradient that is left. One within so
# many times that, or below eps to the power that follows, counts as zero.
_FLAT_CURVATURE = 30
_LEAST_CURVATURE = 0.7


class Inputs(NamedTuple):
    """What a maximum depends on: the objective, and those `auxiliary` parameters that are held."""

    objective: PackedObjective
    auxiliary: Array


class Sensitivity(NamedTuple):
    """How a maximum moves, in variables that are divided by their scales.

    Attributes:
        information: Minus the Hessian.
        inverse: Its pseudo-inverse, which has no derivative.
        flat: The projection on the free directions in which the likelihood is flat.
        mixed: For each varied leaf of the `Inputs`, the derivative of the gradient in it. The
            variables are its first axis.
    """

    information: Float[Array, "v v"]
    inverse: Float[Array, "v v"]
    flat: Float[Array, "v v"]
    mixed: list[Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def summit_of(tolerance: float, inputs: Inputs, start: Point) -> Summit:
    """`maximize`, with the derivative of its `vector` in the `inputs`."""

    def run(objective: PackedObjective, start: Point) -> Summit:
        return maximize(objective, start, tolerance)

    # Runs differ a hundredfold in length, and in a batch all would take as long as the longest.
    in_turn = jax.custom_batching.sequential_vmap(run)
    return (in_turn if on_cpu() else run)(inputs.objective, start)


@numpy_rules()
def _summit_jvp(tolerance: float, primals: PyTree, tangents: PyTree) -> tuple[Summit, Summit]:
    inputs, start = primals
    summit = summit_of(tolerance, inputs, start)
    changes = jax.tree.leaves(tangents[0])
    varied = tuple(not isinstance(change, SymbolicZero) for change in changes)
    is_free = free_variables(start, inputs.objective.specification)
    motion = jnp.zeros_like(summit.vector)
    if any(varied):
        local = sensitivity(inputs, start, summit, varied)
        pairs = zip(local.mixed, compress(changes, varied), strict=True)
        in_gradient = sum(jnp.tensordot(mixed, change, change.ndim) for mixed, change in pairs)
        # Written as a solution of I dz = dg, this has the right derivatives in turn.
        motion = summit.scales * lax.custom_linear_solve(
            lambda z: local.information @ z,
            in_gradient,
            lambda _, change: local.inverse @ change,
            symmetric=True,
        )
    if not isinstance(of_held := tangents[0].auxiliary, SymbolicZero):
        motion = jnp.where(is_free, motion, _as_vector(of_held, motion))
    return summit, jax.tree.map(jnp.zeros_like, summit)._replace(vector=motion)


summit_of.defjvp(_summit_jvp, symbolic_zeros=True)


def sensitivity(inputs: Inputs, start: Point, summit: Summit, varied: Flags) -> Sensitivity:
    """The second derivatives at the summit of a run from `start`, in the `varied` leaves."""
    leaves, structure = jax.tree.flatten(inputs)
    is_free = free_variables(start, inputs.objective.specification)

    def value(shift: Array, some: list[Array]) -> tuple[Array, Array]:
        objective, held = jax.tree.unflatten(structure, substituted(leaves, varied, some))
        moved = summit.vector + summit.scales * shift
        vector = jnp.where(is_free, moved, _as_vector(held, moved))
        return _mean_log_likelihood(objective, Point(vector, start.ties))

    def along(direction: Array) -> PyTree:
        def gradients(shift: Array) -> PyTree:
            return jax.grad(value, (0, 1), has_aux=True)(shift, list(compress(leaves, varied)))

        _, slopes, is_possible = jax.jvp(gradients, (0 * direction,), (direction,), has_aux=True)
        in_shift, mixed = slopes
        # A row that the law cannot produce has no weight, and no derivative in that weight.
        weights = inputs.objective.rows.weights
        pairs = zip(mixed, compress(leaves, varied), strict=True)
        return in_shift, [
            jnp.where(is_possible, slope, jnp.nan) if leaf is weights else slope
            for slope, leaf in pairs
        ]

    def unless_held(direction: Array) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, (direction, list(compress(leaves, varied))))
        return lax.cond(direction.any(), along, lambda _: zeros, direction)

    directions = jnp.diag(is_free.astype(summit.vector.dtype))
    hessian, mixed = lax.map(unless_held, directions)
    information = -(hessian + hessian.T) / 2

    eigenvalues, eigenvectors = jnp.linalg.eigh(lax.stop_gradient(information))
    least = float(np.finfo(inputs.objective.dtype).eps) ** _LEAST_CURVATURE
    noise = jnp.maximum(_FLAT_CURVATURE * lax.stop_gradient(summit.gradient_norm), least)
    is_flat = jnp.abs(eigenvalues) < noise
    inverse = eigenvectors * jnp.where(is_flat, 0, 1 / eigenvalues) @ eigenvectors.T
    flat = directions @ (eigenvectors * is_flat) @ eigenvectors.T
    return Sensitivity(information, inverse, flat, mixed)


def _mean_log_likelihood(packed: PackedObjective, point: Point) -> tuple[Array, Array]:
    """The objective, and whether each row is possible.

    Unlike the solver's objective, it has the right second derivatives in a weight of zero.
    """
    rows = packed.rows
    has_atom = point.roots[0, -1] != 0
    # The likelihood leaves out the zeros that have no weight.
    unweighted = replace(rows, weights=jnp.where(has_atom, jnp.ones_like(rows.weights), 0))
    values = replace(packed, rows=unweighted).unpacked().row_values(point)
    is_possible = jnp.isfinite(values) & (has_atom | ~rows.is_zero)
    is_ignored = ~is_possible & (rows.weights == 0)
    return (rows.weights * jnp.where(is_ignored, 0, values)).sum(), is_possible


def _as_vector(auxiliary: Array, like: Array) -> Array:
    """Auxiliary parameters in their place in a vector, after zeros for the roots."""
    return jnp.pad(auxiliary, (len(like) - len(auxiliary), 0))
