"""Distributions as arguments: of the right class, and of one batch shape and precision."""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._batching import Batched
from .._calls import is_bare, placed_like
from .._inputs import Numbers, as_float, common_shape
from .absorbing import Absorbing

Tree = TypeVar("Tree")


class Composite(Batched):
    """A law that is made of other laws, and of arrays with one number for each member."""

    def _mended(self) -> Self:
        parts, structure = jax.tree.flatten(self, is_leaf=_is_chain)
        parts = [
            x._mended() if _is_chain(x) else as_float(x, "parameter", _dtype(self)) for x in parts
        ]
        if len({x.batch_shape if _is_chain(x) else x.shape for x in parts}) > 1:
            parts = list(aligned(**{f"part {k}": (x, 0) for k, x in enumerate(parts)}))
        return jax.tree.unflatten(structure, parts)


def require_distribution(value: Any, name: str, *classes: type[Batched]) -> Any:
    """`value`, which must be of one of these classes, or of any of the four if none is named."""
    if isinstance(value, classes or Absorbing):
        return value._mended()
    wanted = " or ".join(f"a `{cls.__name__}`" for cls in classes) or "a phase-type distribution"
    if isinstance(value, Composite) and all(issubclass(cls, Absorbing) for cls in classes):
        remedy = "This needs plain phases: fit them with `tail=None`, or use `fit_density`"
    elif hasattr(value, "marginal"):
        remedy = "Take a `marginal`"
    elif classes and all(getattr(cls, "_discrete", False) for cls in classes):
        remedy = "Pass a discrete law, such as `ph.geometric(p)`"
    else:
        remedy = "Pass one such as `ph.exponential(rate)`, `fit.distribution` or `posterior.draws`"
    raise ValueError(f"`{name}` is a {type(value).__name__}, but it must be {wanted}. {remedy}.")


def aligned(**arguments: tuple[Any, int]) -> tuple[Any, ...]:
    """Laws and arrays with one batch shape and one precision.

    Each comes with the number of its trailing axes that are not batch axes. A law knows its own.
    """
    shapes = {
        name: value.batch_shape if isinstance(value, Batched) else value.shape[: value.ndim - rank]
        for name, (value, rank) in arguments.items()
    }
    batch = common_shape(**shapes)
    values = [value for value, _ in arguments.values()]
    values = promoted(values, np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(values))))

    def stretched(leaf: Any, rank: int) -> Any:
        shape = batch + leaf.shape[rank:]
        if leaf.shape != shape and is_bare(leaf):  # On the host, it compiles nothing.
            return placed_like(np.broadcast_to(leaf, shape), leaf)
        return leaf if leaf.shape == shape else jnp.broadcast_to(leaf, shape)

    def spread(value: Any, rank: int) -> Any:
        return jax.tree.map(lambda leaf: stretched(leaf, rank), value)

    return tuple(spread(x, len(shape)) for x, shape in zip(values, shapes.values(), strict=True))


def with_points(model: Any, **points: Numbers) -> tuple[Any, ...]:
    """The model and the arguments of a method, by name, in the highest precision among them."""
    own = _dtype(model)
    arrays = {name: as_float(value, name, own) for name, value in points.items()}
    common_shape(**{name: array.shape for name, array in arrays.items()})
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    return promoted((model, *arrays.values()), dtype)


def promoted(tree: Tree, dtype: Any) -> Tree:
    """A pytree of laws and arrays in this precision."""

    def converted(part: Any) -> Any:
        if _is_chain(part):
            return part._as(dtype)
        return part if getattr(part, "dtype", None) == dtype else jnp.asarray(part, dtype)

    return jax.tree.map(converted, tree, is_leaf=_is_chain)


def _dtype(model: Any) -> Any:
    return jax.tree.leaves(model)[0].dtype


def _is_chain(value: Any) -> bool:
    return isinstance(value, Absorbing)
