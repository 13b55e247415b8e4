"""Fit from a given distribution, by EM or by gradients. There is one run, and no search."""

from dataclasses import replace
from typing import TYPE_CHECKING

from .._core.inputs import Numbers, as_float, as_whole_number, require_concrete, require_positive
from .._core.platform import device_for
from .._core.progress import progress_bar
from .._data import Observations, Rows, given_rows
from .._likelihood import Family, require_law
from .._likelihood.api import matched, require_possible
from .._likelihood.model import Distribution
from .diagnostics.fitted_law import FittedLaw
from .optimize.driver import LawDriver, Run
from .optimize.em import EM
from .optimize.lbfgs import LBFGS
from .optimize.optax_solver import optax_solver
from .optimize.problem import Problem, prepare_rows, work_of
from .optimize.solver import Solver
from .optimize.stopping import MAX_STEPS, TOLERANCE
from .parameters.clock_coordinates import interior_coordinates
from .parameters.laws import tail_of
from .parameters.point import join_vector
from .parameters.specification import Specification
from .results.assembly import make_fit, warn_unless_converged
from .results.fit import Fit
from .search.search import Maximum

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
    data: Observations | Numbers,
    initial: Distribution,
    solver: Solver,
    max_steps: int,
    tolerance: float,
    progress: bool,
) -> Fit:
    """Check the arguments, and run `solver` from `initial` until it converges."""
    require_concrete(data=data, initial=initial)
    law, observations = matched(require_law(initial, "initial"), data)
    if law.batch_shape:
        raise ValueError(f"`initial` has batch shape {law.batch_shape}. Pass one distribution.")
    max_steps = as_whole_number(max_steps, "max_steps", least=0)
    tolerance = float(require_positive(as_float(tolerance, "tolerance"), "tolerance"))

    specification = Specification(tail_of(law), fits_clock=solver is not EM)
    given = given_rows(observations, law._base._discrete)
    problem = _problem_around(law, given, specification)
    table, given_clock = problem.coordinates(law)
    clock = given_clock
    if specification.has_free_clock:
        clock = interior_coordinates(specification.clock_type, given_clock)
    start = problem.point(table, auxiliary=clock)
    # The bound on the rates must not change the start itself.
    max_rate = max(problem.max_rate(law.phases), table[1:].sum(-1).max())
    device = device_for(work_of(problem.rows, law.phases), data, initial)
    with device, progress_bar(None, "EM" if solver is EM else "Gradients", progress) as bar:
        objective = problem.objective(problem.rows, max_rate)
        driver = LawDriver(objective, tolerance, bar.update, problem=problem)
        run = driver.converge(solver, Run(start), max_steps)
    if not run.history:
        require_possible(law, observations)

    table = objective.table(run.point)
    if specification.has_clock:
        clock = problem.with_given_unit(table, run.point.auxiliary, given_clock[0])
        vector = join_vector(run.point.roots, clock)
        run = replace(run, point=run.point._replace(vector=vector))
    result = make_fit(Maximum(problem, run, table), given, is_free=start.roots > 0)
    warn_unless_converged(result)
    return result


def _problem_around(law: Distribution, given: Rows, specification: Specification) -> Problem:
    """The problem of fitting from `law`, in a unit that will do however steep its clock gets."""
    family = Family.of(law)
    rows = prepare_rows(given, family)
    unit = None
    if specification.has_free_clock and not rows.is_zero.all():
        unit = FittedLaw(law, rows).median_bound()
    return Problem.of(rows, family, specification, unit)
