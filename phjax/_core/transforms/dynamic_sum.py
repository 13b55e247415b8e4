"""A sum whose number of terms depends on the data, with derivatives of every kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .loops import Carry, Counter, mapped
from .operations import Arrays, Flags, Operation, Shaped, substituted
from .traced_function import TracedFunction


def dynamic_sum(term: Callable[[Counter], Carry], count: Array, in_turn: bool = False) -> Carry:
    """The sum of `term(k)` for k below a traced `count`. Reverse mode keeps no term in memory.

    The members of a `vmap` go side by side, or `in_turn`, which suits terms that are large or rare.
    """
    function, captured, shapes = TracedFunction.of(term, jnp.int32(0))
    inputs = [x[None] for x in (count.astype(jnp.int32), *captured)]
    results = (_SumInTurn if in_turn else _Sum)(function)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), [x[0] for x in results])


@dataclass(frozen=True)
class _Sum(Operation):
    """`dynamic_sum`. Its inputs are the count, and then the arrays that a term had captured.

    Attributes:
        used: Which of its results a gradient passes through, unless it is all.
    """

    term: TracedFunction
    used: Flags | None = None

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        members = inputs[0].shape[0]
        return [jax.ShapeDtypeStruct((members, *x.shape), x.dtype) for x in self.term.result_shapes]

    def apply(self, inputs: Arrays) -> Arrays:
        return self._summed(partial(self._terms, inputs), inputs[0], self.result_shapes(inputs))

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        varied = tuple(compress(inputs, wanted))

        def terms_and_gradients(k: Counter) -> tuple[Arrays, Arrays]:
            terms, vjp = jax.vjp(lambda *x: self._terms(substituted(inputs, wanted, x), k), *varied)
            return terms, vjp(list(cotangents))

        return self._summed(terms_and_gradients, inputs[0], (self.result_shapes(inputs), varied))

    def with_used_results(self, used: Flags) -> Operation:
        return replace(self, used=None if all(used) else used)

    def _terms(self, inputs: Arrays, k: Counter) -> Arrays:
        """The k-th term of each member."""
        terms = mapped(lambda _count, *captured: self.term(*captured, k))(*inputs)
        pairs = zip(terms, self.used or (True,) * len(terms), strict=True)
        return [term if is_used else lax.stop_gradient(term) for term, is_used in pairs]

    def _summed(self, terms: Callable[[Counter], PyTree], counts: Array, shapes: PyTree) -> PyTree:
        add_if = mapped(lambda is_wanted, total, term: total + jnp.where(is_wanted, term, 0))

        def add(k: Counter, sums: PyTree) -> PyTree:
            return jax.tree.map(partial(add_if, k < counts), sums, terms(k))

        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return self._added_up(add, counts.max(initial=0), zeros)

    def _added_up(
        self, add: Callable[[Counter, Carry], Carry], count: Array, zeros: Carry
    ) -> Carry:
        return lax.fori_loop(jnp.int32(0), count, add, zeros)


@dataclass(frozen=True)
class _SumInTurn(_Sum):
    """`dynamic_sum`, for one member after another."""

    def apply(self, inputs: Arrays) -> Arrays:
        return _in_turn(super().apply, inputs)

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        return _in_turn(partial(super().vjp, wanted=wanted), inputs, cotangents)

    def _added_up(
        self, add: Callable[[Counter, Carry], Carry], count: Array, zeros: Carry
    ) -> Carry:
        # XLA lifts what all terms share out of the loop, and so would compute it even for no term.
        return lax.cond(count > 0, partial(super()._added_up, add, count), lambda x: x, zeros)


def _in_turn(function: Callable[..., PyTree], *arguments: Arrays) -> PyTree:
    """A function of arrays that lead with an axis of members, for one member at a time."""
    if len(arguments[0][0]) == 1:
        return function(*arguments)
    alone = jax.tree.map(lambda x: x[:, None], arguments)
    return jax.tree.map(lambda x: x[:, 0], lax.map(lambda member: function(*member), alone))
