"""The best maximum for an arrival process of one size.

The search for a law screens and varies random starts on a summary, and so does this. Its finalists
then converge on ever more of the data.

With gaps of zero the likelihood has no bound: one state can explain them by an ever faster rate. A
run that heads for such a spike is ranked below all others.
"""

import numpy as np

from ..optimize.driver import Driver, Progress, Run, Status
from ..optimize.lbfgs import LBFGS
from ..optimize.stopping import MAX_STEPS, TOLERANCE
from ..search.plan import SearchPlan
from ..search.population import COARSE_TOLERANCE, Population, best_runs
from .objective import ArrivalObjective, point_of, rates_table, total_rates
from .records import COARSE_BINS, FINALIST_STEPS, FINE_BINS, SEARCHED_STEPS, ArrivalData
from .starts import ArrivalStarts

# A rate may pass that of a spike by this factor, so that a run shows where it is heading.
_BEYOND_SPIKE = 4.0
# From so many gaps on, a summary is enough cheaper than the exact ones to repay a stage of its own.
_MANY_GAPS = 4 * FINE_BINS


def objective_on(
    data: ArrivalData, steps: int | None = None, bins: int | None = None
) -> ArrivalObjective:
    """The objective on all the data, or on a summary as in `ArrivalData.forms`."""
    return ArrivalObjective(data.forms(steps, bins), _BEYOND_SPIKE * data.spike_rate)


def is_spike(run: Run, data: ArrivalData) -> bool:
    """Whether some state of a run explains nothing but gaps of zero."""
    return data.has_zeros and bool(total_rates(rates_table(run.point)).max() > data.spike_rate)


class ArrivalSearch(Population):
    """A population of runs with two or more `states`, on the coarse summary of the data."""

    def __init__(
        self,
        data: ArrivalData,
        states: int,
        structure: str,
        rng: np.random.Generator,
        progress: Progress,
    ):
        self._data = data
        self._structure = structure
        self._starts = ArrivalStarts(rng, data, states, structure)
        # Regimes are easier to find than the ways in which an arrival may change the state.
        effort = min((8 if structure == "general" else 4) * states, 48)
        plan = SearchPlan(starts=effort, patience=effort * (states > 2 or structure == "general"))
        objective = objective_on(data, SEARCHED_STEPS, COARSE_BINS)
        super().__init__(Driver(objective, COARSE_TOLERANCE, progress), plan, rng)

    def finalists(self, smaller: np.ndarray | None = None) -> list[Run]:
        """The few best runs, best first. Some start from a `smaller` table, of one state less."""
        self._screen_random_starts()
        if smaller is not None:
            states = smaller.shape[-1]
            larger = np.pad(smaller, ((0, 0), (0, 1), (0, 1)))
            tables = [self._starts.split(larger, state, states) for state in range(states)]
            self._screen([Run(point_of(table), self._structure) for table in tables])
        self._screen_variations()
        self._select_finalists()
        return self._population

    def maximum(self, smaller: np.ndarray | None = None) -> Run:
        """The best run on all the data."""
        data = self._data
        runs = self.finalists(smaller)
        if data.size > SEARCHED_STEPS or (data.size > _MANY_GAPS and not data.record.is_counts):
            runs = self._best_of(self._converged(runs, FINALIST_STEPS, FINE_BINS), 1)
        if data.size > FINALIST_STEPS and not data.record.is_counts:
            runs = self._converged(runs, None, FINE_BINS)
        [best] = self._best_of(self._converged(runs, None, None), 1)
        return best

    def _converged(self, runs: list[Run], steps: int | None, bins: int | None) -> list[Run]:
        driver = Driver(objective_on(self._data, steps, bins), TOLERANCE, self.driver.progress)
        return [converged(driver, run) for run in runs]

    def _random_run(self) -> Run:
        return Run(point_of(self._starts.draw()), self._structure)

    def _varied(self, run: Run) -> Run:
        return Run(point_of(self._starts.vary(rates_table(run.point))), self._structure)

    def _best_of(self, runs: list[Run], count: int) -> list[Run]:
        return best_runs([run for run in runs if not is_spike(run, self._data)] or runs, count)


def converged(driver: Driver, run: Run) -> Run:
    """A new run from the point of this one, to its end."""
    return driver.converge(LBFGS, Run(run.point, run.structure), MAX_STEPS)


def poisson_run(data: ArrivalData, structure: str) -> Run:
    """The maximum with one state, which has a closed form."""
    from scipy.special import gammaln

    counts = data.record.arrivals().astype(float)
    durations = data.record.durations().astype(float)
    rate = counts.sum() / durations.sum()
    logs = counts * np.log(rate) - rate * durations
    if data.record.is_counts:
        logs += counts * np.log(durations) - gammaln(counts + 1)
    point = point_of(np.array([[[0.0]], [[rate]]]))
    return Run(point, structure, [float(logs.mean())], Status.CONVERGED)
