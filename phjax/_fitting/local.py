"""Fit from a given distribution, by EM or by gradients."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from .._distributions.absorbing import Absorbing
from .._distributions.arguments import require_distribution
from .._distributions.joint import Joint
from .._inputs import Numbers, as_float, positive, require_concrete, warn_if_float32, whole
from .._progress import progress_bar
from .ascent import Run, ascend
from .likelihood import log_likelihood, matched, require_possible
from .objective import Objective, Point, distribution_of, point_of, without_padding
from .observations import Observations
from .result import Fit
from .rows import Rows
from .unconstrained import Constrain, as_table, unconstrain

MAX_STEPS = 10_000
TOLERANCE = 1e-9


def fit_em(
    data: Observations | Numbers,
    initial: Absorbing,
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    progress: bool = True,
) -> Fit:
    """Repeat `em_step` from `initial`, which may be of any class. Its zeros stay zero.

    Args:
        data: The observations. Zeros set the atom, whatever `initial` has.
        initial: The distribution to start from.
        max_steps: When to give up, with a warning and `converged` false.
        tolerance: Stop when 20 steps together gain less log-likelihood than this per observation.
        progress: Whether to show a bar, on a terminal or in a notebook.
    """
    return _fit_from(data, initial, "EM", None, max_steps, tolerance, progress)


def fit_mle(
    data: Observations | Numbers,
    initial: Absorbing,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood by gradients from `initial`, keeping its zeros.

    The default is L-BFGS on the square roots of the rates. Any other optax `optimizer` minimises
    the mean negative log-likelihood over the vector of `unconstrain`, and its best point is kept.
    The other arguments are those of `fit_em`.
    """
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"`optimizer` is {optimizer!r}, but it must be an optax optimiser, such as "
            "`optax.adam(0.05)`."
        )
    return _fit_from(data, initial, "Gradients", optimizer, max_steps, tolerance, progress)


def _fit_from(
    data: Any, initial: Any, method: str, optimizer: Any, steps: int, tolerance: float, show: bool
) -> Fit:
    require_concrete(data=data, initial=initial)
    model, data = matched(require_distribution(initial, "initial"), data)
    if model.batch_shape:
        raise ValueError(f"`initial` has batch shape {model.batch_shape}. Pass one distribution.")
    steps = whole(steps, "max_steps", least=0)
    tolerance = float(positive(as_float(tolerance, "tolerance"), "tolerance"))
    warn_if_float32(data.x.dtype)

    rows = Rows.of(data, model._discrete)
    start = point_of(model, rows)
    with progress_bar(None, method, show) as bar:
        if optimizer is not None:
            run = _descend(optimizer, rows, model, start, steps, tolerance, bar)
        else:
            fastest = max(rows.fastest_rate(model.phases), start.table[1:].sum(-1).max())
            objective = Objective.of(rows, model, fastest)
            budget: dict[str, Any] = {"em_steps" if method == "EM" else "gradient_steps": steps}
            run = ascend(objective, Run(start), tolerance=tolerance, advance=bar.update, **budget)
    if run.value == -np.inf:
        require_possible(model, data)
    return announced(result(run, rows, model, model.phases, "given", start))


def result(run: Run, rows: Rows, like: Absorbing, phases: int, structure: str, start: Point) -> Fit:
    """The `Fit` at the end of a run, with as many parameters as `start` leaves free."""
    if run.value == -np.inf:
        raise ValueError(
            "The likelihood of `data` is not finite at any start. Check it for values that are "
            "hundreds of powers of ten apart, and `initial`, if given, for NaN."
        )
    history = rows.log_likelihood(np.array(run.history))
    ties = tuple(run.point.ties[:phases].tolist())
    used = without_padding(start.table, phases) > 0
    free = (
        used[0, :-1].sum()
        - 1
        + used[1:].sum()
        - (phases if like._discrete else phases - len(set(ties)))
    )
    if not isinstance(like, Joint):
        free = (
            min(free, 2 * phases - 1) if structure in ("given", "hyper_erlang") else 2 * phases - 1
        )
    note = (
        "Some values equal their truncation point, so the likelihood has no maximum. "
        "Rates were kept to what the data can resolve."
    )
    return Fit(
        distribution_of(without_padding(run.point.table, phases), like, rows.unit),
        log_likelihood=float(history[-1]),
        converged=run.converged,
        steps=len(history) - 1,
        history=jax.device_put(history.astype(rows.dtype)),
        parameters=int(max(free, 0) + used[0, -1]),
        structure=structure,
        comparison=(),
        _data=rows.observations(),
        _ties=ties,
        _note=note if rows.unbounded else "",
    )


def announced(fit: Fit) -> Fit:
    """`fit`, after a warning if it has not converged."""
    if not fit.converged:
        warnings.warn(
            f"The fit has not converged after {fit.steps} steps. Go on from its `distribution` "
            "with `fit_mle`, or use fewer phases.",
            stacklevel=4,
        )
    return fit


def _descend(
    optimizer: Any,
    rows: Rows,
    like: Absorbing,
    start: Point,
    steps: int,
    tolerance: float,
    bar: Any,
) -> Run:
    """Follow any optax optimiser, in the unit of `rows`."""
    data = replace(rows, unit=1.0, size=1.0).observations()
    vector, constrain = unconstrain(
        distribution_of(without_padding(start.table, like.phases), like, 1.0)
    )
    tolerance = max(tolerance, 20 * float(np.finfo(rows.dtype).eps))
    state, best, highest, converged = optimizer.init(vector), vector, -np.inf, False
    history: list[float] = []
    while len(history) <= steps and not converged:
        (vector, state), (vectors, values, slopes) = _steps(
            optimizer, constrain, data, vector, state
        )
        values = np.asarray(values)[: steps + 1 - len(history)]
        history += values.tolist()
        bar.update(len(values))
        if values.max() > highest:
            best, highest = vectors[values.argmax()], values.max()
        if values[-1] == -np.inf:
            break
        converged = (
            len(values) > 1 and highest - values.min() < tolerance and slopes[-1] < 1e3 * tolerance
        )
    table = np.asarray(as_table(constrain(best)))
    return Run(Point(table, start.ties), history[: np.argmax(history) + 1], bool(converged))


@partial(jax.jit, static_argnames="optimizer")
def _steps(
    optimizer: Any, constrain: Constrain, data: Observations, vector: Array, state: Any
) -> Any:
    def loss(vector: Array) -> Array:
        value = -log_likelihood(constrain(vector), data)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(carry: tuple[Array, Any], _: None) -> Any:
        vector, state = carry
        value, gradient = jax.value_and_grad(loss)(vector)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        update = optax.with_extra_args_support(optimizer).update
        change, state = update(gradient, state, vector, **extras)
        return (vector + change, state), (vector, -value, (gradient**2).sum())

    return lax.scan(step, (vector, state), length=20)
