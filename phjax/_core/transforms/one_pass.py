"""A value and its gradient from one run of each operation.

JAX runs an operation for the value. Its `Gradient` then runs it again, and has that value too. So
the first run is dropped, wherever the cotangents do not depend on it, as in a weighted sum.
"""

from collections import deque
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from .operations import Gradient, Operation
from .traced_function import Equation, TracedFunction


def in_one_pass(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, for one that takes a value and a gradient in reverse mode."""

    def run(*arguments: PyTree) -> PyTree:
        traced, captured, shapes = TracedFunction.of(function, *arguments)
        for equation in traced.equations:
            if isinstance(equation.params.get("operation"), Operation):
                traced = _merged_into_gradient(equation, traced)
        results = traced(*captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _merged_into_gradient(forward: Equation, traced: TracedFunction) -> TracedFunction:
    """The function with `forward` left to its gradient, and all that reads it put after that."""
    awaited = set(map(id, forward.outvars))
    waiting = deque(equation for equation in traced.equations if equation is not forward)
    earlier: list[Equation] = []
    later: list[Equation] = []
    while waiting:
        equation = waiting.popleft()
        if awaited.isdisjoint(map(id, equation.invars)):
            if _is_gradient_of(equation, forward):
                gradients = equation.outvars[len(forward.outvars) :]
                both = equation.replace(outvars=[*forward.outvars, *gradients])
                return traced.with_equations([*earlier, both, *later, *waiting])
            earlier.append(equation)
        elif len(equation.outvars) > 1 and equation.primitive.name == "jit":
            # Beside its value, a `jnp` function may give reverse mode a mask that needs no value.
            waiting.extendleft(traced.split_by_result(equation))
        else:
            awaited.update(map(id, equation.outvars))
            later.append(equation)
    return traced


def _is_gradient_of(equation: Equation, forward: Equation) -> bool:
    reverse = equation.params.get("operation")
    if not isinstance(reverse, Gradient):
        return False
    same_inputs = all(x is y for x, y in zip(forward.invars, equation.invars, strict=False))
    operation = forward.params["operation"]
    return same_inputs and reverse.of == operation.differentiable_in(reverse.wanted)
