"""Any optax optimiser as a solver, for one run at a time.

Its variables are the vector of `unconstrain` for the chain, and then the coordinates of a clock.
An optimiser may evaluate the loss within its own compiled update, so this solver has the loss as a
JAX function, and takes from the objective only its rows and its specification.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._data import Rows
from ..._distributions.chains.chain_law import ChainLaw
from ..._likelihood import row_log_likelihoods, weighted
from ..parameters.point import Point
from ..parameters.tables import law_of_table, table_of_law
from ..parameters.unconstrained import Constrain, unconstrain
from .objective import Objective
from .solver import Solver, SolverState
from .traced_model import Settings, build_model

if TYPE_CHECKING:
    from optax import GradientTransformation

# An optimiser may gather gradients for so many calls, and leave the parameters where they are.
_MAX_IDLE_CALLS = 200


def optax_solver(optimizer: "GradientTransformation") -> Solver:
    """The solver that follows `optimizer`."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"`optimizer` is {optimizer!r}, but it must be an optax optimiser, such as "
            "`optax.adam(0.05)`."
        )
    return Solver(partial(_start, optimizer), partial(_step, optimizer))


class _Loss(eqx.Module):
    """The mean negative log-likelihood of a vector, or infinity where that is not finite."""

    constrain: Constrain
    rows: Rows
    settings: Settings

    def split(self, vector: Array | np.ndarray) -> tuple[ChainLaw, Array | np.ndarray]:
        """The law of the chain, and the coordinates of the clock."""
        size = self.constrain._chain_size
        return self.constrain(vector[:size])._base, vector[size:]

    def __call__(self, vector: Array) -> Array:
        law, clock = self.split(vector)
        family = self.constrain._family
        model = build_model(law._chain, family, jnp.asarray(clock), self.settings, self.rows)
        value = -weighted(row_log_likelihoods(model, self.rows), self.rows.weights).sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


class _OptaxMemory(NamedTuple):
    """What is kept between steps.

    Attributes:
        loss: The function to minimise.
        params: The optimiser's parameters, which the next step evaluates.
        optimizer_state: The optimiser's own state.
        previous: The vector of the last point, or `None` at the start.
        idle_calls: The number of steps in a row that have not changed the point.
    """

    loss: _Loss
    params: PyTree
    optimizer_state: PyTree
    previous: np.ndarray | None = None
    idle_calls: int = 0


def _start(optimizer: "GradientTransformation", objective: Objective, point: Point) -> SolverState:
    likelihood = objective.likelihood
    dtype = objective.dtype
    [table] = objective.table(point)
    chain_vector, constrain = unconstrain(law_of_table(likelihood.family, table.astype(dtype)))
    vector = jax.device_put(np.append(chain_vector, point.auxiliary).astype(dtype))
    rows = replace(likelihood.rows, mean_weights=None)
    rows = jax.device_put(jax.tree.map(lambda column: column.astype(dtype), rows))
    loss = _Loss(constrain, rows, Settings.of(likelihood.specification, dtype))
    try:
        params = _initial_params(optimizer, vector)
        memory = _OptaxMemory(loss, params, optimizer.init(params))
        return _step(optimizer, objective, SolverState.at(point, np.zeros(1), memory))
    except (TypeError, ValueError, AttributeError) as error:
        name = getattr(optimizer.update, "__qualname__", repr(optimizer))
        name = name.removesuffix(".<locals>.update_fn").split(".<locals>.")[-1]
        raise ValueError(
            f"`optimizer` ({name}) cannot be used: {error}. Its `update` is given the gradient "
            "and the parameters of the whole data, and may ask for `value`, `grad`, `value_fn`, "
            "`obj_fn` and `grad_fn`. For anything else, write a loop over `unconstrain`."
        ) from error


def _initial_params(optimizer: "GradientTransformation", vector: Array) -> PyTree:
    """The vector, or a fast and a slow copy of it if the optimiser's state shows a lookahead."""
    import optax

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    copies = optax.LookaheadParams.init_synced(vector)
    nodes = jax.tree.leaves(jax.eval_shape(optimizer.init, copies), is_leaf=is_lookahead)
    return copies if any(map(is_lookahead, nodes)) else vector


def _step(
    optimizer: "GradientTransformation", objective: Objective, state: SolverState
) -> SolverState:
    """The state at the optimiser's current parameters, with its next ones in the memory."""
    loss, params, optimizer_state, previous, idle_calls = state.memory
    vector = getattr(params, "fast", params)
    value, gradient = _value_and_gradient(loss, vector)
    params, optimizer_state = _update(
        optimizer.update, loss, value, gradient, params, optimizer_state
    )

    law, clock = loss.split(np.asarray(vector))
    # A coordinate that the clock does not fit stays as it is, even under weight decay.
    is_free = objective.likelihood.specification.is_free(len(clock))
    clock = np.where(is_free, clock, state.point.auxiliary)
    point = Point.of(table_of_law(law).astype(float)[None], state.point.ties, clock)
    has_changed = previous is None or not np.array_equal(point.vector, previous)
    idle_calls = 0 if has_changed else idle_calls + 1
    memory = _OptaxMemory(loss, params, optimizer_state, point.vector, idle_calls)
    return SolverState.at(point, -np.asarray(value, float)[None], memory)._replace(
        accepted=np.array([has_changed]), stuck=np.array([idle_calls > _MAX_IDLE_CALLS])
    )


_value_and_gradient = jax.jit(jax.value_and_grad(_Loss.__call__, argnums=1))


@partial(jax.jit, static_argnames="update")
def _update(
    update: Callable[..., tuple[PyTree, PyTree]],
    loss: _Loss,
    value: Array,
    gradient: Array,
    params: PyTree,
    state: PyTree,
) -> tuple[PyTree, PyTree]:
    """The next parameters and state. The likelihood is compiled again only if `update` calls it."""
    import optax

    # A line search hands every keyword that it does not know on to `value_fn`.
    def value_fn(vector: Array, obj_fn: object = None, grad_fn: object = None) -> Array:
        return loss(vector)

    offered = {
        "value": value,
        "grad": gradient,
        "value_fn": value_fn,
        "obj_fn": value_fn,
        "grad_fn": lambda vector, _: jax.grad(value_fn)(vector),
    }
    # Optax relies on JAX's default promotion, which the user may have made strict.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        updates, state = update(gradient, state, params, **_accepted_keywords(update, offered))
        return optax.apply_updates(params, updates), state


def _accepted_keywords(
    function: Callable[..., object], offered: dict[str, object]
) -> dict[str, object]:
    """Those of the `offered` keywords that a function accepts."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}
