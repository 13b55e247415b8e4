"""A function in traced form, whose steps can be read and changed."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Self

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from .tracing import is_traced

# One step of a traced function.
Equation = JaxprEqn


@dataclass(frozen=True)
class TracedFunction:
    """A function that has been traced once, and that closes over no tracer. It is hashable.

    It takes flat arrays: first those that the original function captured, then its own arguments.
    """

    _jaxpr: ClosedJaxpr

    @classmethod
    def of(cls, function: Callable, *examples: PyTree) -> tuple[Self, list[Array], PyTree]:
        """The traced function, the tracers that it had captured, and the shapes of its result."""
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        jaxpr = traced.jaxpr
        is_captured = [is_traced(value) for value in traced.consts]
        is_constant = [not flag for flag in is_captured]
        opened = jaxpr.replace(
            constvars=list(compress(jaxpr.constvars, is_constant)),
            invars=[*compress(jaxpr.constvars, is_captured), *jaxpr.invars],
        )
        constants = list(compress(traced.consts, is_constant))
        captured = list(compress(traced.consts, is_captured))
        return cls(ClosedJaxpr(opened, constants)), captured, shapes

    @property
    def result_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each flat result."""
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._jaxpr.out_avals]

    @property
    def equations(self) -> list[Equation]:
        """Its steps, in order."""
        return self._jaxpr.eqns

    def with_equations(self, equations: list[Equation]) -> Self:
        """The function that takes these steps from the same inputs to the same results."""
        return type(self)(
            ClosedJaxpr(self._jaxpr.jaxpr.replace(eqns=equations), self._jaxpr.consts)
        )

    def split_by_result(self, call: Equation) -> list[Equation]:
        """A call of `jit` as one call for each result, with only the inputs that this needs."""
        alone = (self._jaxpr.jaxpr.replace(eqns=[call], outvars=[x]) for x in call.outvars)
        return [equation for part in alone for equation in dce_jaxpr(part, [True])[0].eqns]

    def __call__(self, *inputs: Array) -> list[Array]:
        return jaxpr_as_fun(self._jaxpr)(*inputs)
