"""Random starting chains that suit the data, and variations of good chains.

A chain is a table, as in `parameters/tables.py`. The chances and ranges here are empirical. They
only have to make the starts diverse, and give each a likelihood that does not underflow.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data import Rows
from ..parameters.tables import allowed_entries
from .variations import add_noise, relocate_phase

# The largest value is at most so many mean times of the slowest phase, or its density underflows.
_MAX_MEAN_TIMES = 100
# A discrete phase must keep some chance to stay, since a zero would stay zero.
_MAX_LEAVING_CHANCE = 0.95


class Start(NamedTuple):
    """A starting model.

    Attributes:
        table: Its chain.
        structure: The structure of that chain.
        ties: A label for each phase, equal where the rates are tied. `None` ties none.
        auxiliary: The coordinates of its clock and its coefficients, if it has any.
    """

    table: np.ndarray
    structure: str
    ties: np.ndarray | None = None
    auxiliary: np.ndarray = np.zeros(0)


class Starts(Protocol):
    """A source of starting models with so many `phases`, which draws from `rng`."""

    rng: np.random.Generator
    phases: int

    def draw(self, structure: str) -> Start:
        """A new random start within a structure."""

    def vary(self, parent: Start, structure: str) -> Start:
        """A random neighbour of a good model, within a structure."""


def random_generator(key: PRNGKeyArray | None) -> np.random.Generator:
    """NumPy's generator, seeded by a JAX key. For `None` the seed is always the same."""
    if key is not None and not isinstance(key, jax.Array):
        raise ValueError(f"`key` is {key!r}, but it must be a key, such as `jax.random.key(0)`.")
    seed = np.zeros(2, np.uint32) if key is None else np.asarray(jax.random.key_data(key))
    return np.random.default_rng(seed)


class ContinuousStarts:
    """`Starts` for one continuous variable, whose data are like rising `values` with `weights`."""

    def __init__(
        self, rng: np.random.Generator, phases: int, values: np.ndarray, weights: np.ndarray
    ):
        self.rng = rng
        self.phases = phases
        self._values = values
        self._cdf = np.cumsum(weights) / weights.sum()
        self._mean = np.average(values, weights=weights)

    def draw(self, structure: str) -> Start:
        """A new random start within a structure."""
        if structure == "canonical":
            return Start(self._draw_canonical(), structure)
        if structure == "hyperexponential":
            table, _ = self._draw_erlang_mixture(np.ones(self.phases, int))
            return Start(table, structure)
        if structure == "hyper_erlang":
            table, ties = self._draw_erlang_mixture(self._draw_branch_lengths())
            return Start(table, structure, ties)
        # Any other structure starts from one of those, with noise in all entries that it allows.
        start = self.draw("canonical" if self.rng.random() < 0.5 else "hyper_erlang")
        # The best general chain is often canonical, and a canonical run converges sooner.
        if structure == "general" and start.structure == "canonical" and self.rng.random() < 0.4:
            return start
        return self._with_noise(start.table, structure)

    def vary(self, parent: Start, structure: str) -> Start:
        """A chain with one phase relocated. Structures that this would break get a new start."""
        if structure not in ("general", "canonical"):
            return self.draw(structure)
        rng = self.rng
        every_phase = np.arange(self.phases)
        table = parent.table
        if parent.structure == "canonical" and (structure == "canonical" or rng.random() < 0.5):
            table = relocate_phase(rng, table, every_phase, in_series=True)
            return self._with_noise(table, "canonical")
        if rng.random() < 0.8:  # Otherwise noise alone revives the entries that have run to zero.
            table = relocate_phase(rng, table, every_phase, in_series=rng.random() < 0.7)
        return self._with_noise(table, "general")

    def _with_noise(self, table: np.ndarray, structure: str) -> Start:
        allowed = allowed_entries(structure, self.phases)
        return Start(add_noise(self.rng, table, allowed), structure)

    def _draw_canonical(self) -> np.ndarray:
        """The table of a series of phases from slow to fast, of which some make an Erlang law."""
        erlang_order = int(self.rng.integers(0, self.phases + 1))
        [erlang_mean] = self._draw_times(1, log_uniform_chance=0)
        erlang_means = np.full(erlang_order, erlang_mean / max(erlang_order, 1))
        other_means = self._draw_times(self.phases - erlang_order)
        means = np.sort(np.append(other_means, erlang_means))
        means[-1] = max(means[-1], self._values[-1] / _MAX_MEAN_TIMES)
        # The diagonal of a table holds the rate from each phase to the next, or to the exit.
        table = np.diag(np.append(0, 1 / means[::-1]))
        table[0, :-1] = self._draw_shares(np.cumsum(means))[::-1]
        return table

    def _draw_branch_lengths(self) -> np.ndarray:
        """An uneven split of the p phases into up to 2 sqrt(p) branches."""
        rng = self.rng
        branches = min(rng.integers(1, 2 * np.sqrt(self.phases) + 1), self.phases)
        shares = rng.dirichlet(np.full(branches, 0.5))
        return 1 + rng.multinomial(self.phases - branches, shares)

    def _draw_erlang_mixture(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table of a mixture of Erlang laws of these orders, and the branch of each phase."""
        p = self.phases
        means = self._draw_times(len(lengths))
        means[-1] = max(means[-1], lengths[-1] * self._values[-1] / _MAX_MEAN_TIMES)
        branch = np.repeat(np.arange(len(lengths)), lengths)
        last_phases = np.cumsum(lengths) - 1
        first_phases = last_phases - lengths + 1
        targets = np.arange(1, p + 1)
        targets[last_phases] = p  # the column of exits
        table = np.zeros((p + 1, p + 1))
        table[0, first_phases] = self._draw_shares(means)
        table[np.arange(1, p + 1), targets] = (lengths / means)[branch]
        return table, branch

    def _draw_times(self, count: int, log_uniform_chance: float = 0.5) -> np.ndarray:
        """So many rising times, each near a random value of the data or log-uniform over them.

        The first kind finds the body, and the second a tail that holds few of the values.
        """
        rng = self.rng
        resampled = self._quantile(rng.random(count))
        log_range = np.log(self._quantile(0.01)), np.log(self._values[-1])
        log_uniform = np.exp(rng.uniform(*log_range, count))
        times = np.where(rng.random(count) < log_uniform_chance, log_uniform, resampled)
        jitter = np.exp(0.1 * rng.normal(size=count))  # No solver could part two equal phases.
        return np.sort(times * jitter)

    def _draw_shares(self, means: np.ndarray) -> np.ndarray:
        """For rising `means`, about the share of the data that is nearest to each in ratio."""
        midpoints = np.sqrt(means[1:]) * np.sqrt(means[:-1])
        below = np.append(0, self._cdf)[np.searchsorted(self._values, midpoints)]
        shares = np.diff(below, prepend=0, append=1).clip(0)
        # No share may be zero. A long time gets less noise, so that the mean stays near the data's.
        shares += 0.05 * self.rng.random(len(means)) * np.minimum(self._mean / means, 1)
        return shares / shares.sum()

    def _quantile(self, levels: np.ndarray | float) -> np.ndarray:
        return self._values[np.searchsorted(self._cdf[:-1], levels)]


class DiscreteStarts:
    """`Starts` for counts: continuous chains, whose rates become the chances to leave a phase."""

    def __init__(
        self, rng: np.random.Generator, phases: int, values: np.ndarray, weights: np.ndarray
    ):
        self.rng = rng
        self.phases = phases
        self._continuous = ContinuousStarts(rng, phases, values, weights)

    def draw(self, structure: str) -> Start:
        """A new random start within a structure."""
        return _discretize(self._continuous.draw(structure))

    def vary(self, parent: Start, structure: str) -> Start:
        """A random neighbour of a good model, within a structure."""
        without_diagonal = parent.table * allowed_entries("general", self.phases)
        parent = parent._replace(table=without_diagonal)
        return _discretize(self._continuous.vary(parent, structure))


def _discretize(start: Start) -> Start:
    """The discrete chain that leaves each phase with a chance equal to its rate, up to a bound.

    It ties no phases: no structure of counts has tied rates.
    """
    rates = start.table[1:]
    totals = rates.sum(-1, keepdims=True)
    leaving = np.minimum(totals, _MAX_LEAVING_CHANCE)
    chances = rates / totals * leaving + (1 - leaving) * np.eye(*rates.shape)
    return Start(np.vstack([start.table[0], chances]), start.structure)


class BivariateStarts:
    """`Starts` for pairs, whose phases lie in three blocks of the given `sizes`.

    In block 0 both components run, in block 1 only the first, and in block 2 only the second. Each
    block starts as a univariate chain for the time that the pairs have spent in it.
    """

    def __init__(self, rng: np.random.Generator, sizes: Sequence[int], rows: Rows):
        self.rng = rng
        self.phases = sum(sizes)
        self._block_of_phase = np.repeat(np.arange(3), sizes)
        first, second = rows.lower.T
        durations = np.minimum(first, second), first - second, second - first
        self._block_starts = {
            block: ContinuousStarts(rng, sizes[block], *_positive_rising(times, rows.weights))
            for block, times in enumerate(durations)
            if sizes[block]
        }
        # The start and block 0 may lead anywhere. The others lead to themselves or to the exit.
        exit_block = -1
        source = np.append(0, self._block_of_phase)[:, None]
        target = np.append(self._block_of_phase, exit_block)
        is_onward = (source == 0) | (source == target) | (target == exit_block)
        self._allowed = allowed_entries("general", self.phases) & is_onward

    def draw(self, structure: str) -> Start:
        """A new random start. The three blocks begin with equal chances."""
        table = np.zeros((self.phases + 1, self.phases + 1))
        for block, starts in self._block_starts.items():
            phases = np.flatnonzero(self._block_of_phase == block)
            block_table = starts.draw("general").table
            table[0, phases] = block_table[0, :-1] / 3
            table[np.ix_(phases + 1, np.append(phases, -1))] = block_table[1:]
        # What leaves block 0 goes in thirds to the start of block 1, that of block 2, and the exit.
        shared_rows = np.flatnonzero(self._block_of_phase == 0) + 1
        later_starts = np.where(np.append(self._block_of_phase, 0) > 0, table[0], 0)
        table[shared_rows] += np.outer(table[shared_rows, -1], later_starts)
        table[shared_rows, -1] /= 3
        return Start(add_noise(self.rng, table, self._allowed), structure)

    def vary(self, parent: Start, structure: str) -> Start:
        """A chain with one phase relocated within its block."""
        block = self.rng.choice(self._block_of_phase)
        phases = np.flatnonzero(self._block_of_phase == block)
        table = relocate_phase(self.rng, parent.table, phases, in_series=self.rng.random() < 0.5)
        return Start(add_noise(self.rng, table, self._allowed), structure)


def _positive_rising(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive times in rising order, and their weights. If there is none, 1 stands in."""
    order = np.argsort(times)
    order = order[times[order] > 0]
    if not len(order):
        return np.ones(1), np.ones(1)
    return times[order], weights[order]
