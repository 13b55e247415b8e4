"""One sweep of all chains for a modulated Poisson process, with the hidden path integrated out.

A sweep has three kinds of Metropolis update:

1. Hamiltonian Monte Carlo on all the logs. For gaps its gradient comes from a summary, and the
   exact likelihood accepts or rejects.
2. One regime is proposed anew from the prior. That lets a regime change its role.
3. All are proposed anew from a mixture that the warm-up has fitted to the posterior. That crosses
   between brief bursts and long regimes, where the data allow both.

The first two cost most, so the more often the third is accepted, the fewer sweeps have them.

The posterior is the same under any naming of the regimes, so the chains keep to the naming with
rising rates, and a proposal elsewhere is rejected. The second update treats all regimes alike, so
its proposal may simply be renamed.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._fitting.arrivals.objective import ArrivalObjective
from ..._fitting.arrivals.records import FINE_BINS, SEARCHED_STEPS, ArrivalData
from .prior import ArrivalPrior, in_order, tables_of
from .proposal import StudentMixture

# The bins of the summary whose gradient steers a trajectory, unless the gaps are many.
_STEERING_BINS = 256
# A trajectory lasts up to a third of a turn in a standard normal posterior, or so many steps.
_LONGEST_TIME = 2 * math.pi / 3
_MOST_STEPS = 12
# The step is the tuned one times a uniform number to this power, so that no model is a trap.
_STEP_EXPONENT = 0.3
# A log so many deviations from its prior mean has diverged, unless the prior is very narrow.
_FURTHEST = 12.0
# The proposals from the mixture in a sweep. Each costs a fraction of a gradient.
_JUMPS = 3
# At least this share of the sweeps has all three updates.
_LEAST_FULL = 0.2


class Position(NamedTuple):
    """The `logs` of each chain, and their `log_likelihood`."""

    logs: np.ndarray
    log_likelihood: np.ndarray

    @property
    def is_rising(self) -> np.ndarray:
        """For each chain, whether its regimes are in the order of their rates."""
        return np.asarray((np.diff(np.diagonal(self.logs, 0, 1, 2)) >= 0).all(1))

    def moved(
        self, rng: np.random.Generator, proposed: "Position", log_odds: np.ndarray
    ) -> "Position":
        """The chains after a Metropolis decision with these log acceptance ratios."""
        accepted = proposed.is_rising & (np.log(rng.random(len(log_odds))) < log_odds)
        pairs = zip(proposed, self, strict=True)
        return Position(*(np.where(accepted, new.T, old.T).T for new, old in pairs))


class Tuning(NamedTuple):
    """What the warm-up chooses.

    Attributes:
        step: That of a trajectory, in variables y for which the flat logs are `factor` y.
        mixture: The proposal for the flat logs, once there is one.
        jump_rate: The share of its proposals that have been accepted.
    """

    step: float
    factor: np.ndarray
    mixture: StudentMixture | None = None
    jump_rate: float = 0.0


class Target:
    """The posterior of the logs, in the unit of the record."""

    def __init__(self, data: ArrivalData, prior: ArrivalPrior, states: int):
        self.means, self.spreads = prior._moments(states, data.unit)
        self._size = data.size
        highest = np.exp(self.means + _FURTHEST * self.spreads).sum(-1).max()
        max_rate = max(highest, data.spike_rate)
        self._exact = self._steering = ArrivalObjective(data.forms(), max_rate)
        if not data.record.is_counts:
            bins = _STEERING_BINS if data.size <= SEARCHED_STEPS else FINE_BINS
            self._steering = ArrivalObjective(data.forms(None, bins), max_rate)

    def at(self, logs: np.ndarray) -> Position:
        """Chains that stand at these logs."""
        return Position(logs, self._exact.values(tables_of(logs)) * self._size)

    def log_density(self, chains: Position) -> np.ndarray:
        """That of each chain's logs, but for a constant."""
        deviations = (chains.logs - self.means) / self.spreads
        return chains.log_likelihood - (deviations**2).sum((1, 2)) / 2

    def gradient(self, logs: np.ndarray) -> np.ndarray:
        """Nearly that of `log_density`, with a flat row for each chain."""
        tables = tables_of(logs)
        in_table = self._steering.derivatives(tables).in_table
        in_logs = np.nan_to_num(tables * in_table).sum(1) * self._size
        return (in_logs - (logs - self.means) / self.spreads**2).reshape(len(logs), -1)

    def rough_spreads(self, logs: np.ndarray) -> np.ndarray:
        """The deviations that the logs of one process would have if its path were observed."""
        [jumps] = self._steering.derivatives(tables_of(logs[None])).jumps
        return (jumps.sum(0).clip(0) * self._size + self.spreads**-2) ** -0.5


class Acceptance(NamedTuple):
    """The mean chances of the trajectories and of the jumps in a sweep. `None` if it had none."""

    trajectories: float | None
    jumps: float | None


@np.errstate(all="ignore")  # A trajectory may diverge. It is then rejected.
def sweep(
    rng: np.random.Generator, chains: Position, target: Target, tuning: Tuning
) -> tuple[Position, Acceptance]:
    """The next chains."""
    trajectories = jumps = None
    if rng.random() < max(1 - _JUMPS * tuning.jump_rate, _LEAST_FULL):
        chains, trajectories = _hamiltonian_update(rng, chains, target, tuning)
        chains = _regime_update(rng, chains, target)
    if tuning.mixture is not None:
        chains, jumps = _independent_updates(rng, chains, target, tuning.mixture)
    return chains, Acceptance(trajectories, jumps)


def _mean_chance(log_odds: np.ndarray) -> float:
    return float(np.nan_to_num(np.exp(log_odds)).clip(0, 1).mean())


def _hamiltonian_update(
    rng: np.random.Generator, chains: Position, target: Target, tuning: Tuning
) -> tuple[Position, float]:
    logs = chains.logs
    h = tuning.step * rng.random((len(logs), 1)) ** _STEP_EXPONENT
    steps = math.ceil(min(_LONGEST_TIME / tuning.step, _MOST_STEPS) * (1 - rng.random()))
    first_momentum = rng.normal(size=(len(logs), len(tuning.factor)))
    momentum = first_momentum
    half_kick = h / 2 * target.gradient(logs) @ tuning.factor
    for _ in range(steps):
        momentum = momentum + half_kick
        logs = logs + (h * momentum @ tuning.factor.T).reshape(logs.shape)
        half_kick = h / 2 * target.gradient(logs) @ tuning.factor
        momentum = momentum + half_kick
    end = target.at(logs)
    kinetic_gain = (momentum**2 - first_momentum**2).sum(1) / 2
    log_odds = target.log_density(end) - target.log_density(chains) - kinetic_gain
    return chains.moved(rng, end, log_odds), _mean_chance(log_odds)


def _regime_update(rng: np.random.Generator, chains: Position, target: Target) -> Position:
    """A regime's rate, and in half of the proposals also the switches into it and out of it."""
    count, states, _ = chains.logs.shape
    is_chosen = rng.integers(states, size=(count, 1)) == np.arange(states)
    in_row = is_chosen[:, :, None]
    in_column = is_chosen[:, None, :]
    is_new = np.where(rng.random((count, 1, 1)) < 0.5, in_row | in_column, in_row & in_column)
    from_prior = rng.normal(target.means, target.spreads, chains.logs.shape)
    proposed = target.at(in_order(np.where(is_new, from_prior, chains.logs)))
    return chains.moved(rng, proposed, proposed.log_likelihood - chains.log_likelihood)


def _independent_updates(
    rng: np.random.Generator, chains: Position, target: Target, mixture: StudentMixture
) -> tuple[Position, float]:
    """The proposals do not depend on the chains, so one call evaluates them all."""
    count, states, _ = chains.logs.shape
    proposals = target.at(mixture.sample(rng, _JUMPS * count).reshape(-1, states, states))

    def log_weight(at: Position) -> np.ndarray:
        return target.log_density(at) - mixture.log_density(at.logs.reshape(count, -1))

    log_odds = np.empty((_JUMPS, count))
    for jump in range(_JUMPS):
        proposed = Position(*(part[jump::_JUMPS] for part in proposals))
        log_odds[jump] = np.where(
            proposed.is_rising, log_weight(proposed) - log_weight(chains), -np.inf
        )
        chains = chains.moved(rng, proposed, log_odds[jump])
    return chains, _mean_chance(log_odds)
