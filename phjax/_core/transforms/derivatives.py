"""Values that are found by a search, and differentiated by a formula that needs none."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .operations import jvp_in
from .traced_function import TracedFunction

Value = TypeVar("Value")


def with_derivative_of(formula: Callable[..., Value], value: Value, *arguments: PyTree) -> Value:
    """`value`, with all the derivatives of `formula(*arguments)`.

    The formula is traced only if a derivative is asked for. It must close over no tracer.
    """
    return _attached(formula, jax.lax.stop_gradient(value), arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(formula: Callable[..., PyTree], value: PyTree, arguments: PyTree) -> PyTree:
    return value


@partial(_attached.defjvp, symbolic_zeros=True)
def _(formula: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    return _attached(formula, *primals), _tangent(formula, primals[1], tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root_of(residual: TracedFunction, root: Array, parameters: list[Array]) -> Array:
    """`root`, with the derivatives that keep `residual(*parameters, root)[0]` zero in each entry.

    Unlike `lax.custom_root`, this traces no derivative until one is asked for.
    """
    return root


@partial(as_root_of.defjvp, symbolic_zeros=True)
def _(residual: TracedFunction, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    root = as_root_of(residual, *primals)
    parameters = primals[1]
    _, slope = jax.jvp(lambda x: residual(*parameters, x)[0], (root,), (jnp.ones_like(root),))
    change = _tangent(lambda *given: residual(*given, root)[0], parameters, tangents[1])
    # Beside a jump the residual may be flat. The caller then has the root from that jump.
    return root, -change / jnp.where(slope == 0, 1, slope)


def _tangent(function: Callable[..., PyTree], arguments: PyTree, tangents: PyTree) -> PyTree:
    """That of `function(*arguments)`. A tangent that is known to be zero costs nothing."""
    inputs, structure = jax.tree.flatten(arguments)
    changes = jax.tree.leaves(tangents)
    varied = [
        not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
        for change in changes
    ]
    _, result = jvp_in(
        lambda leaves: function(*jax.tree.unflatten(structure, leaves)),
        inputs,
        varied,
        list(compress(changes, varied)),
    )
    return result
