"""Where XLA must end one loop and begin the next, on a CPU.

It would work out the inputs of a sum anew within that sum's loop, which repeats their work and
keeps the loop from being vectorised.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._operations import is_cpu


def apart(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function, never to be differentiated, that compiles to a loop of its own."""
    compiled = jax.jit(function)

    def called(*inputs: Array) -> Array:
        if not is_cpu(jax.default_backend()):
            return compiled(*inputs)
        return set_xla_metadata(compiled(*inputs), inlineable="false")

    return called


def stored(tree: Any) -> Any:
    """The same arrays, worked out here and once."""
    return jax.tree.map(_storing.bind, tree)


def stored_if_many(tree: Any) -> Any:
    """`stored`, where the last axis holds several chains. For one, products are library calls."""
    return jax.tree.map(lambda x: stored(x) if x.ndim > 1 and x.shape[-1] > 1 else x, tree)


def primitive_of(name: str, function: Callable, shape: Callable) -> Primitive:
    """One that counts its axes from the last, so that `vmap` only has to add a first."""

    def batched(mapped: Any, inputs: Sequence[Array], places: Any, **options: Any) -> Any:
        if all(place is None for place in places):
            return primitive.bind(*inputs, **options), None
        inputs = [
            batching.bdim_at_front(*pair, mapped.size) for pair in zip(inputs, places, strict=True)
        ]
        return primitive.bind(*inputs, **options), 0

    def result(*inputs: Any, **options: Any) -> Any:
        return jax.core.ShapedArray(shape(*(x.shape for x in inputs), **options), inputs[0].dtype)

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(result)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.fancy_primitive_batchers[primitive] = batched
    return primitive


_storing = primitive_of("phjax_store", apart(lambda x: x), lambda shape: shape)
ad.deflinear2(_storing, lambda weights, _: [_storing.bind(weights)])
