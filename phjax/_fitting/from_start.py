"""Fit from a given distribution, by EM or by gradients."""

from typing import TYPE_CHECKING, Any

from .._data import Observations
from .._inputs import Numbers, as_float, positive, require_concrete, whole
from .._progress import progress_bar
from .driver import MAX_STEPS, TOLERANCE, Driver, Run
from .family import Family, require_law
from .likelihood import Distribution, matched, require_possible
from .moves import Move
from .optax_solver import optax_solver
from .problem import Problem, prepared
from .result import Fit, announced, fit_of
from .solvers import EM, LBFGS, Solver

if TYPE_CHECKING:
    import optax


def fit_em(
    data: Observations | Numbers,
    initial: Distribution,
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    progress: bool = True,
) -> Fit:
    """Repeat `em_step` from `initial`, which may be of any class. Its zeros stay zero.

    A clock stays as it is, and does not count among the parameters. `fit_mle` fits it.

    Args:
        data: The observations. Zeros set the atom, whatever `initial` has.
        initial: The distribution to start from.
        max_steps: When to give up, with a warning and `converged` false.
        tolerance: Stop when 20 steps together gain less log-likelihood than this per observation.
        progress: Whether to show a bar, on a terminal or in a notebook.
    """
    return _fit_from(data, initial, EM, max_steps, tolerance, progress)


def fit_mle(
    data: Observations | Numbers,
    initial: Distribution,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood by gradients from `initial`, keeping its zeros. It fits a clock.

    The default is L-BFGS on the square roots of the rates. Any other optax `optimizer` minimises
    the mean negative log-likelihood over the vector of `unconstrain`, and its best point is kept.
    The other arguments are those of `fit_em`.
    """
    solver = LBFGS if optimizer is None else optax_solver(optimizer)
    return _fit_from(data, initial, solver, max_steps, tolerance, progress)


def _fit_from(
    data: Any, initial: Any, solver: Solver, steps: int, tolerance: float, show: bool
) -> Fit:
    require_concrete(data=data, initial=initial)
    model, data = matched(require_law(initial, "initial"), data)
    if model.batch_shape:
        raise ValueError(f"`initial` has batch shape {model.batch_shape}. Pass one distribution.")
    steps = whole(steps, "max_steps", least=0)
    tolerance = float(positive(as_float(tolerance, "tolerance"), "tolerance"))

    family, move = Family.of(model), Move(getattr(model, "tail", None), None, solver is not EM)
    problem = Problem.of(prepared(data, family), family, move)
    table, extras = problem.coordinates(model)
    if move.tail == "lognormal" and move.fits_clock:
        extras[1] = max(extras[1], 1e-5)  # A power of exactly 1 has no gradient to leave by.
    start, fastest = problem.point(table, None, extras), problem.fastest_rate(model.phases)
    objective = problem.objective(problem.rows, max(fastest, table[1:].sum(-1).max()))
    with progress_bar(None, "EM" if solver is EM else "Gradients", show) as bar:
        run = Driver(objective, tolerance, bar.update).converge(solver, Run(start), steps)
    if not run.history:
        require_possible(model, data)
    return announced(fit_of(problem, run, objective.table(run.point), start.roots > 0, "given"))
