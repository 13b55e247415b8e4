"""The Metropolis step that accepts or rejects the end of a trajectory, by the exact likelihood."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from ..._core.platform import on_cpu
from ..._core.programs import without_fallback
from ..._data.rows import BELOW_ZERO, Rows
from ..._likelihood import Model, row_log_likelihoods, weighted
from ..data import MOST_PATHS, SweepData
from .coordinates import Coordinates
from .integrator import IntegratorState, Trajectory
from .variables import Parametrisation, Vector

# The rows in a block of the exact likelihood. On a CPU, small data have small blocks, since the
# last block is computed in full, and large data have blocks that fill the cache.
_SMALL_CPU_BLOCK = 512
_LARGE_CPU_BLOCK = 2**13
_ACCELERATOR_BLOCK = 2**18


def accept_or_reject(
    u_accept: Float[Array, ""],
    current: Model,
    trajectory: Trajectory,
    parametrisation: Parametrisation,
    data: SweepData,
    inverse_temperature: Float[Array, ""] | float,
) -> Model:
    """The model at the end of `trajectory`, or else the `current` one, at which it began.

    The end is taken if the uniform number `u_accept` is below exp(H(first) - H(last)). If the data
    have no paths and are impossible under the current model, the result is NaN.
    """
    coordinates, first, last = trajectory
    energies = jnp.stack(
        [
            _energy_without_likelihood(point, coordinates, parametrisation.is_free)
            for point in (first, last)
        ]
    )
    # A trajectory that diverged is rejected anyway, and the kernel might labour over its end.
    proposed = jnp.where(jnp.isfinite(energies[1]), last.variables, first.variables)

    def model_and_likelihood(variables: Vector) -> tuple[Model, Array]:
        model = parametrisation.decode(variables).model
        return model, inverse_temperature * _exact_log_likelihood(model, data)

    # A loop over the two ends compiles the kernel once.
    models, log_likelihoods = lax.map(model_and_likelihood, jnp.stack([first.variables, proposed]))
    is_accepted = jnp.log(u_accept) < _log_acceptance_ratio(energies, log_likelihoods)
    model = jax.tree.map(lambda ends, old: jnp.where(is_accepted, ends[1], old), models, current)
    # With no paths to say so, a Markov chain would stay for ever where the data are impossible.
    is_valid = jnp.isfinite(log_likelihoods[0]) | data.draws_paths
    return jax.tree.map(partial(nan_unless, valid=is_valid), model)


def _energy_without_likelihood(
    point: IntegratorState, coordinates: Coordinates, is_free: Bool[Array, " variables"]
) -> Float[Array, ""]:
    """H at a point without its likelihood: -log(normal(m) p(s | v) prior(v) |dv/dy|)."""
    kinetic = (point.momentum**2).sum(where=is_free) / 2
    log_scale_density = coordinates.log_prob(point.ideal_coordinates)
    log_jacobian = coordinates.log_jacobians(point.position, point.variables).sum(where=is_free)
    return kinetic - log_scale_density - point.log_prior - log_jacobian


def _log_acceptance_ratio(
    energies: Float[Array, " 2"], log_likelihoods: Float[Array, " 2"]
) -> Float[Array, ""]:
    """H(first) - H(last), from the two parts of H at the first and the last point.

    It is -inf unless both are finite, which rejects a trajectory in both directions alike.
    """
    log_ratio = (energies[0] - energies[1]) + (log_likelihoods[1] - log_likelihoods[0])
    return jnp.where(jnp.isfinite(log_ratio), log_ratio, -np.inf)


def _exact_log_likelihood(model: Model, data: SweepData) -> Float[Array, ""]:
    """The log-likelihood of all the data, in blocks, so that padding costs no time."""
    length = len(data.rows)
    cpu_block = _LARGE_CPU_BLOCK if length > MOST_PATHS else _SMALL_CPU_BLOCK
    size = min(length, cpu_block if on_cpu() else _ACCELERATOR_BLOCK)

    def add_block(number: Array, total: Array) -> Array:
        # The last block may overlap the one before, whose rows then do not count again.
        start = jnp.minimum(number * size, length - size)
        rows = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, start, size), data.rows)
        is_new = start + np.arange(size, dtype=np.int32) >= number * size
        terms = _weighted_terms(model, _with_cheap_padding(rows), data.draws_paths)
        return total + terms.sum(where=is_new)

    blocks = (data.row_count + size - 1) // size
    return lax.fori_loop(np.int32(0), blocks, add_block, jnp.zeros((), model.chain.exits.dtype))


def _with_cheap_padding(rows: Rows) -> Rows:
    """The rows, of which those with no weight become the certain event, with no window.

    Padding copies a real row. If that underflows, each copy would take the kernel's slow fallback.
    """
    whole_line = (BELOW_ZERO, np.inf, BELOW_ZERO, np.inf)
    return rows.with_bounds(
        jnp.where(rows.weights == 0, end, bound)
        for end, bound in zip(whole_line, rows.bounds, strict=True)
    )


def _weighted_terms(model: Model, rows: Rows, draws_paths: bool) -> Float[Array, " rows"]:
    """The log-likelihood of each row, times its weight.

    A sweep that `draws_paths` does without the kernel's fallback for underflow, which is slow to
    compile. A row that underflows at either end is then NaN, and the trajectory is rejected. That
    is valid, and no trap, since the paths carry the Markov chain on from such a model.
    """
    with without_fallback() if draws_paths else nullcontext():
        return weighted(row_log_likelihoods(model, rows), rows.weights)
