"""Distributions as arguments: of the right class, and of one batch shape and precision."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._core.batching import Batched
from .._core.inputs import Numbers, as_float, common_shape
from .._core.sharding import is_eager, placed_like
from .chains.chain_law import ChainLaw

Tree = TypeVar("Tree")
Law = TypeVar("Law", bound=Batched)


def require_distribution(value: object, name: str, *classes: type[Batched]) -> Any:
    """`value`, which must be of one of these classes, or any `ChainLaw` if none is named."""
    if isinstance(value, classes or ChainLaw):
        return value._broadcasted()
    wanted = " or ".join(f"a `{cls.__name__}`" for cls in classes) or "a phase-type distribution"
    kinds = {getattr(cls, "_discrete", False) for cls in classes}
    raise ValueError(refusal(value, name, wanted, kinds.pop() if len(kinds) == 1 else None))


def refusal(value: object, name: str, wanted: str, takes_counts: bool | None) -> str:
    """The message for a `value` of the wrong class, with a way from it to what is `wanted`.

    `takes_counts` says whether a law of counts or of amounts is wanted. `None` is either.
    """
    is_count = getattr(value, "_discrete", False)
    if hasattr(value, "marginal") and takes_counts in (is_count, None):
        remedy = "Take a `marginal`"
    elif takes_counts:
        remedy = "Pass a discrete law, such as `ph.geometric(p)`"
    elif hasattr(value, "_advice_for_plain_phases"):
        remedy = value._advice_for_plain_phases()
    else:
        remedy = "Pass one such as `ph.exponential(rate)`, `fit.distribution` or `posterior.draws`"
    return f"`{name}` is a {type(value).__name__}, but it must be {wanted}. {remedy}."


def broadcast_batches(**arguments: tuple[Batched | Array, int]) -> tuple[Any, ...]:
    """Laws and arrays, by name, with one batch shape and one precision.

    Each comes with the number of its trailing axes that are not batch axes. A law knows its own.
    """
    shapes = {
        name: value.batch_shape if isinstance(value, Batched) else value.shape[: value.ndim - rank]
        for name, (value, rank) in arguments.items()
    }
    batch = common_shape(**shapes)
    values = [value for value, _ in arguments.values()]
    values = promoted(values, np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(values))))

    def broadcast(leaf: Array, batch_rank: int) -> Array:
        shape = batch + leaf.shape[batch_rank:]
        if leaf.shape == shape:
            return leaf
        if is_eager(leaf):  # NumPy does it without compiling.
            return placed_like(np.broadcast_to(leaf, shape), leaf)
        return jnp.broadcast_to(leaf, shape)

    def broadcast_leaves(value: PyTree, own_batch: tuple[int, ...]) -> PyTree:
        return jax.tree.map(lambda leaf: broadcast(leaf, len(own_batch)), value)

    return tuple(map(broadcast_leaves, values, shapes.values()))


def broadcast_parts(law: Law) -> Law:
    """A law that is made of other laws and of one number a member, with one batch shape for all."""
    parts, structure = jax.tree.flatten(law, is_leaf=lambda x: x is not law and _is_law(x))
    dtype = law._dtype
    parts = [
        part._broadcasted() if _is_law(part) else as_float(part, "parameter", dtype)
        for part in parts
    ]
    if len({part.batch_shape if _is_law(part) else part.shape for part in parts}) > 1:
        parts = list(broadcast_batches(**{f"part {k}": (x, 0) for k, x in enumerate(parts)}))
    return jax.tree.unflatten(structure, parts)


def with_points(model: Batched, **points: Numbers) -> tuple[Any, ...]:
    """The model and the arguments of a method, by name, in the highest precision among them."""
    own = model._dtype
    arrays = {name: as_float(value, name, own) for name, value in points.items()}
    if len(arrays) > 1:
        common_shape(**{name: array.shape for name, array in arrays.items()})
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    return promoted((model, *arrays.values()), dtype)


def promoted(tree: Tree, dtype: DTypeLike) -> Tree:
    """A pytree of laws and arrays in this precision."""

    def converted(part: ChainLaw | Array) -> ChainLaw | Array:
        if isinstance(part, ChainLaw):
            return part._astype(dtype)
        return part if getattr(part, "dtype", None) == dtype else jnp.asarray(part, dtype)

    if all(getattr(leaf, "dtype", None) == dtype for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(converted, tree, is_leaf=_is_chain_law)


def _is_chain_law(value: object) -> bool:
    return isinstance(value, ChainLaw)


def _is_law(value: object) -> bool:
    return isinstance(value, Batched)
