"""Distributions as arguments: of the right class, and of one batch shape and precision."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._calls import is_bare, like
from .._inputs import common_shape
from .absorbing import Absorbing

Tree = TypeVar("Tree")


def require_distribution(value: Any, name: str, *classes: type[Absorbing]) -> Any:
    """`value`, which must be of one of these classes, or of any of the four if none is named."""
    if isinstance(value, classes or Absorbing):
        return value._mended()
    wanted = " or ".join(f"a `{cls.__name__}`" for cls in classes) or "a phase-type distribution"
    if hasattr(value, "marginal"):
        remedy = "Take a `marginal`"
    elif classes and all(cls._discrete for cls in classes):
        remedy = "Pass a discrete law, such as `ph.geometric(p)`"
    else:
        remedy = "Pass one such as `ph.exponential(rate)`, `fit.distribution` or `posterior.draws`"
    raise ValueError(f"`{name}` is a {type(value).__name__}, but it must be {wanted}. {remedy}.")


def aligned(**arguments: tuple[Any, int]) -> tuple[Any, ...]:
    """Laws and arrays with one batch shape and one precision.

    Each comes with the number of its trailing axes that are not batch axes. A law knows its own.
    """
    shapes = {
        name: value.batch_shape if _is_law(value) else value.shape[: value.ndim - rank]
        for name, (value, rank) in arguments.items()
    }
    batch = common_shape(**shapes)
    values = [value for value, _ in arguments.values()]
    values = promoted(values, np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(values))))

    def stretched(leaf: Any, rank: int) -> Any:
        shape = batch + leaf.shape[rank:]
        if leaf.shape != shape and is_bare(leaf):  # On the host, it compiles nothing.
            return like(np.broadcast_to(leaf, shape), leaf)
        return leaf if leaf.shape == shape else jnp.broadcast_to(leaf, shape)

    def spread(value: Any, rank: int) -> Any:
        return jax.tree.map(lambda leaf: stretched(leaf, rank), value)

    return tuple(spread(x, len(shape)) for x, shape in zip(values, shapes.values(), strict=True))


def promoted(tree: Tree, dtype: Any) -> Tree:
    """A pytree of laws and arrays in this precision."""
    return jax.tree.map(
        lambda part: (
            part._as(dtype)
            if _is_law(part)
            else part
            if part.dtype == dtype
            else part.astype(dtype)
        ),
        tree,
        is_leaf=_is_law,
    )


def _is_law(value: Any) -> bool:
    return isinstance(value, Absorbing)
