"""Any optax optimiser as a solver, on the vector of `unconstrain` and then those of a clock."""

import inspect
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data import Rows
from .family import free_table
from .moves import Moved, moved
from .objective import Objective, Point
from .score import score
from .solvers import Solver, State
from .unconstrained import Constrain, unconstrain

# An optimiser may gather gradients for so many calls, and leave the parameters where they are.
_PATIENCE = 200


class _Loss(eqx.Module):
    """The mean negative log-likelihood of a vector. It has `settings` if that ends in a clock."""

    constrain: Constrain
    rows: Rows
    settings: Any

    def split(self, vector: Any) -> tuple[Any, Any]:
        size = len(vector) - (0 if self.settings is None else 2)
        return self.constrain(vector[:size]), vector[size:]

    def __call__(self, vector: Array) -> Array:
        law, extras = self.split(vector)
        seen = Moved(self.rows)
        if self.settings is not None:
            seen = moved(self.rows, extras, self.settings, mixes=False)
        value = -score(law._chain, seen, self.constrain._family, careful=True).total
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def optax_solver(optimizer: Any) -> Solver:
    """The solver that follows `optimizer`, for one run at a time."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"`optimizer` is {optimizer!r}, but it must be an optax optimiser, such as "
            "`optax.adam(0.05)`."
        )
    return Solver(partial(_start, optimizer), partial(_step, optimizer))


def _start(optimizer: Any, objective: Objective, point: Point) -> State:
    import optax

    program = objective.program
    law = program.family.law(objective.table(point)[0].astype(program.dtype))
    vector, constrain = unconstrain(law)
    rows = jax.tree.map(lambda *blocks: np.concatenate(blocks), *program.blocks)
    vector = jax.device_put(np.append(vector, point.extras).astype(program.dtype))
    settings = np.array(program.move.settings, program.dtype) if program.move.moves else None
    loss = jax.device_put(_Loss(constrain, rows[rows.weights > 0], settings))
    try:
        # Only its state shows that an optimiser wants a fast and a slow copy of the parameters.
        pair = optax.LookaheadParams.init_synced(vector)
        nodes = jax.tree.leaves(
            jax.eval_shape(optimizer.init, pair),
            is_leaf=lambda node: isinstance(node, optax.LookaheadState),
        )
        params = pair if any(isinstance(node, optax.LookaheadState) for node in nodes) else vector
        memory = loss, params, optimizer.init(params), 0
        first = State.at(point, np.zeros(1), np.zeros(1, bool), (*memory, None))
        return _step(optimizer, objective, first)
    except (TypeError, ValueError, AttributeError) as error:
        name = getattr(optimizer.update, "__qualname__", repr(optimizer))
        name = name.removesuffix(".<locals>.update_fn").split(".<locals>.")[-1]
        raise ValueError(
            f"`optimizer` ({name}) cannot be used: {error}. Its `update` is given the gradient "
            "and the parameters of the whole data, and may ask for `value`, `grad`, `value_fn`, "
            "`obj_fn` and `grad_fn`. For anything else, write a loop over `unconstrain`."
        ) from error


def _step(optimizer: Any, objective: Objective, state: State) -> State:
    loss, params, inner, idle, previous = state.memory
    vector = getattr(params, "fast", params)
    (law, extras), (value, gradient) = loss.split(np.asarray(vector)), _with_gradient(loss, vector)
    params, inner = _update(optimizer.update, loss, value, gradient, params, inner)
    # A parameter that the clock does not fit stays, even under weight decay.
    extras = np.where(objective.program.move.free(len(extras)), extras, state.point.extras)
    point = Point.of(free_table(law).astype(float)[None], state.point.ties, extras)
    has_moved = previous is None or not np.array_equal(point.vector, previous)
    idle = 0 if has_moved else idle + 1
    memory = loss, params, inner, idle, point.vector
    arrived = State.at(point, -np.asarray(value, float)[None], state.underflowed, memory)
    return arrived._replace(moved=np.array([has_moved]), stuck=np.array([idle > _PATIENCE]))


_with_gradient = jax.jit(jax.value_and_grad(_Loss.__call__, argnums=1))


@partial(jax.jit, static_argnames="update")
def _update(
    update: Any, loss: _Loss, value: Array, gradient: Array, params: Any, state: Any
) -> Any:
    """The next parameters and state. The likelihood is compiled again only if `update` calls it."""
    import optax

    # A line search hands every keyword that it does not know on to `value_fn`.
    def value_fn(vector: Array, obj_fn: Any = None, grad_fn: Any = None) -> Array:
        return loss(vector)

    offered = {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": value_fn}
    offered["grad_fn"] = lambda vector, _: jax.grad(value_fn)(vector)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # Optax's need.
        change, state = update(gradient, state, params, **_taken(update, offered))
        return optax.apply_updates(params, change), state


def _taken(function: Any, offered: dict[str, Any]) -> dict[str, Any]:
    """Those of the `offered` keywords that a function accepts."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}
