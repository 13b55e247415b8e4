"""Climb an objective from one point: EM steps, then L-BFGS, until nothing more is gained."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from .objective import COMPLETE, GRADIENT, SEEN, Evaluation, Objective, Point

_ROUND = 400  # evaluations between two returns to the host, which also renew the scales
_WINDOW = 20  # steps over which progress is judged
_lbfgs = optax.scale_by_lbfgs(memory_size=24)


@dataclass(frozen=True)
class Run:
    """Where an ascent stands. `history` has the value at its start and after each step."""

    point: Point
    history: list[float] = field(default_factory=list)
    converged: bool = False

    @property
    def value(self) -> float:
        """The last value, and minus infinity if there is none."""
        return self.history[-1] if self.history and np.isfinite(self.history[-1]) else -np.inf


def ascend(
    objective: Objective,
    run: Run,
    *,
    em_steps: int = 0,
    gradient_steps: int = 0,
    tolerance: float,
    persistent: bool = True,
    advance: Callable[[int], Any] = lambda steps: None,
) -> Run:
    """Take up to so many steps of each kind, and stop early on convergence.

    That means that the last steps together gained less than `tolerance`, and that a fresh start of
    L-BFGS finds little to gain. If underflow bars the way, a `persistent`
    ascent goes on with the careful kernel. `advance` hears of the steps as they are taken.
    """
    tolerance = max(tolerance, 20 * float(np.finfo(run.point.table.dtype).eps))
    while True:
        em = min(em_steps, _ROUND)
        limit = 0 if em < em_steps else min(gradient_steps, _ROUND)
        table, history, count, stalled, slope, lost = jax.device_get(
            _round(objective, *run.point, np.int32(em), np.int32(limit), tolerance)
        )
        history = history[:count].tolist()
        lost = not np.isfinite(history[-1]) or (lost and stalled)
        if lost and persistent and not objective.careful:
            objective = replace(objective, careful=True)
            continue
        if not np.isfinite(history[-1]):
            return replace(run, history=run.history or history[:1], converged=False)

        steps = len(history) - 1
        advance(steps)
        em_steps, gradient_steps = em_steps - em, gradient_steps - max(steps - em, 0)
        finished = bool(stalled) and (limit == 0 or history[-1] - history[0] < tolerance)
        if finished and limit == 0:
            # EM also stands still where unseen paths outweigh the data. L-BFGS can tell.
            _, probe, count, *_ = jax.device_get(
                _round(objective, table, run.point.ties, np.int32(0), np.int32(_WINDOW), tolerance)
            )
            slope = probe[count - 1] - probe[0]
        converged = finished and not lost and slope < 1e3 * tolerance
        run = Run(Point(table, run.point.ties), run.history[:-1] + history, bool(converged))
        if finished or (em_steps == 0 and gradient_steps <= 0) or (limit > 0 and steps == 0):
            return run


class _State(NamedTuple):
    roots: Array  # the last point accepted, with its value and its gradient in scaled roots
    value: Array
    gradient: Array
    scales: Array
    memory: Any
    direction: Array
    step: Array  # the next trial is `step` along `direction`, bracketed by `short` and `long`
    short: Array
    long: Array
    history: Array
    length: Array
    evaluations: Array
    stalled: Array
    lost: Array


@jax.jit
def _round(
    objective: Objective, table: Array, ties: Array, em_steps: Array, steps: Array, tolerance: float
) -> tuple[Array, ...]:
    """Some EM steps, one pass that sets the scales, then up to `steps` of L-BFGS.

    The loop evaluates the objective in one place, because each place is compiled anew. That is why
    the line search, a bisection to the weak Wolfe conditions, is written out and not optax's.
    """

    def trial(state: _State) -> Array:
        return state.roots + state.step * state.direction * state.scales

    def recorded(state: _State, value: Array) -> _State:
        gain = value - state.history[jnp.maximum(state.length - _WINDOW, 0)]
        return state._replace(
            value=value,
            history=state.history.at[state.length].set(value),
            length=state.length + 1,
            stalled=~jnp.isfinite(value) | ((state.length >= _WINDOW) & (gain < tolerance)),
        )

    def em(state: _State, result: Evaluation) -> _State:
        state = recorded(state, result.value)
        # Before L-BFGS, slow progress of EM is no reason to stop.
        stalled = state.stalled & ((steps == 0) | ~jnp.isfinite(result.value))
        roots = jnp.where(stalled, state.roots, jnp.sqrt(result.after_em))
        return state._replace(roots=roots, stalled=stalled)

    def rescale(state: _State, result: Evaluation) -> _State:
        state = recorded(state, result.value)
        stalled = state.stalled & ((steps == 0) | ~jnp.isfinite(result.value))
        return state._replace(scales=result.scales, stalled=stalled)

    def aim(state: _State, result: Evaluation) -> _State:
        roots, gradient = trial(state), result.gradient * state.scales
        descent, memory = _lbfgs.update(-gradient, state.memory, roots / state.scales)
        return state._replace(
            roots=roots,
            gradient=gradient,
            memory=memory,
            direction=-descent,
            step=one,
            short=0 * one,
            long=jnp.inf * one,
        )

    def search(state: _State, result: Evaluation) -> _State:
        slope = (state.gradient * state.direction).sum()
        new_slope = (result.gradient * state.scales * state.direction).sum()
        finite = jnp.isfinite(result.value + new_slope)
        rises = finite & (result.value >= state.value + 1e-4 * state.step * slope)
        short, long = (
            jnp.where(rises, state.step, state.short),
            jnp.where(rises, state.long, state.step),
        )
        step = jnp.where(long < jnp.inf, (short + long) / 2, 2 * short)
        flattens = (new_slope < 0.9 * slope) | (long < 1.1 * short)
        hopeless = ~(step * slope > jnp.finfo(table.dtype).eps * (1 + jnp.abs(state.value)))
        retry = state._replace(
            step=step, short=short, long=long, stalled=hopeless, lost=state.lost | ~finite
        )
        first = state.evaluations == em_steps + 1

        def accept() -> _State:
            moved = aim(state, result)._replace(lost=state.lost & (state.step < 1))
            return lax.cond(first, lambda: moved, lambda: recorded(moved, result.value))

        return lax.cond(first | (rises & flattens), accept, lambda: retry)

    def iterate(state: _State) -> _State:
        stage = jnp.sign(state.evaluations - em_steps) + 1
        result = objective.evaluate(
            trial(state), ties, jnp.stack([COMPLETE, SEEN, GRADIENT])[stage]
        )
        state = lax.switch(stage, [em, rescale, search], state, result)
        return state._replace(evaluations=state.evaluations + 1)

    def unfinished(state: _State) -> Array:
        return (
            ~state.stalled & (state.length <= em_steps + steps) & (state.evaluations < 6 * _ROUND)
        )

    one, zeros, none = jnp.ones((), table.dtype), jnp.zeros_like(table), jnp.int32(0)
    history = jnp.zeros(2 * _ROUND + 1, table.dtype)
    state = _State(
        jnp.sqrt(table),
        one,
        zeros,
        zeros,
        _lbfgs.init(zeros),
        zeros,
        one,
        one,
        one,
        history,
        none,
        none,
        jnp.bool_(False),
        jnp.bool_(False),
    )
    state = lax.while_loop(unfinished, iterate, state)
    slope = (state.gradient**2).sum()
    return (
        objective.table(state.roots, ties),
        state.history,
        state.length,
        state.stalled,
        slope,
        state.lost,
    )
