"""Random tables from which to fit an arrival process, and variations of good ones."""

import numpy as np

from .objective import total_rates
from .records import ArrivalData

# Every free rate starts with at least this share of its state's total, since a zero stays zero.
_FLOOR = 1e-3
# The slowest state makes the longest gap no less likely than exp(-100), which does not underflow.
_LONGEST_DECAY = 100.0


def free_entries(states: int, structure: str) -> np.ndarray:
    """For each entry of a table, whether it may be positive."""
    is_diagonal = np.eye(states, dtype=bool)
    return np.stack([~is_diagonal, is_diagonal | (structure == "general")])


class ArrivalStarts:
    """The source of tables with so many `states` in a `structure`, on the scales of the data."""

    def __init__(self, rng: np.random.Generator, data: ArrivalData, states: int, structure: str):
        self._rng = rng
        self._states = states
        self._is_free = free_entries(states, structure)
        self._is_general = structure == "general"
        record = data.record
        durations = record.durations().astype(float)
        is_positive = durations > 0
        rates = np.maximum(record.arrivals()[is_positive], 0.5) / durations[is_positive]
        self._rates = np.quantile(rates, np.linspace(0, 1, 1001))
        self._slowest = np.inf if record.is_counts else _LONGEST_DECAY / durations.max()
        self._fastest = data.spike_rate / 4
        self._is_counts = record.is_counts
        self._size = data.size

    def draw(self) -> np.ndarray:
        """A new table, with a state for each equal share of the rates that the data show."""
        states = self._states
        levels = (np.arange(states) + self._rng.random(states)) / states
        if self._rng.random() < 0.5:
            levels = self._rng.random(states)
        table = np.zeros((2, states, states))
        for state, level in enumerate(levels):
            table[:, state] = self._row(state, self._rate_at(level))
        if self._is_general and self._rng.random() < 0.5:
            first, second = self._rng.choice(states, 2, replace=False)
            table = self._in_series(table, first, second)
        return self._tidied(table)

    def vary(self, table: np.ndarray) -> np.ndarray:
        """The table with one state put to another use, or with all rates shaken."""
        table = table.copy()
        state, other = self._rng.choice(self._states, 2, replace=False)
        kind = self._rng.integers(4 if self._is_general else 3)
        if kind == 0:
            return self._tidied(table * self._rng.lognormal(0, 1, table.shape))
        table = self._freed(table, state)
        if kind == 1:
            table[:, state] = self._row(state, self._rate_at(self._rng.random()))
            entering = self._rng.integers(2) if self._is_general else 0
            table[entering, :, state] += total_rates(table) * self._switching_share(
                table[1].sum(-1)
            )
        elif kind == 2:
            table = self.split(table, other, state)
        else:
            table[:, state] = self._row(state, total_rates(table)[other])
            table = self._in_series(table, other, state)
        return self._tidied(table)

    def split(self, table: np.ndarray, state: int, twin: int) -> np.ndarray:
        """The table in which an unused state has become a slightly different `twin` of another."""
        table = table.copy()
        staying = table[1, state, state]
        table[:, :, [state, twin]] = table[:, :, [state]] / 2
        table[:, twin] = table[:, state]
        pair = np.ix_([state, twin], [state, twin])
        table[1][pair] = staying * np.eye(2)
        table[0][pair] = total_rates(table)[state] * self._switching_share(staying)
        spread = 1 / np.sqrt(1 + staying) if self._is_counts else 1
        table[:, [state, twin]] *= self._rng.lognormal(0, spread, (2, 1))
        return self._tidied(table)

    def _rate_at(self, level: float) -> float:
        return float(np.quantile(self._rates, level))

    def _switching_share(self, rates: np.ndarray | float) -> np.ndarray:
        """Of a total rate: so that a regime lasts from one observation to a tenth of them all."""
        per_observation = max(self._size / 10, 2) ** -(self._rng.random(np.shape(rates)) ** 2)
        return per_observation / (2 + self._is_counts * np.asarray(rates))

    def _row(self, state: int, rate: float) -> np.ndarray:
        """The rates out of a state: arrivals that keep it, and a few favoured ways to leave."""
        weights = self._rng.gamma(0.3, size=(2, self._states)) * self._is_free[:, state] + 1e-12
        share = float(self._switching_share(rate))
        if self._is_general and not self._is_counts and self._rng.random() < 0.5:
            share = 1.0
        row = weights / weights.sum() * share * rate
        row[1, state] += (1 - share) * rate
        return row

    def _freed(self, table: np.ndarray, state: int) -> np.ndarray:
        """The table in which the state with the nearest rate is entered in place of this one."""
        distances = np.abs(np.log(total_rates(table) / total_rates(table)[state]))
        distances[state] = np.inf
        table[:, :, np.argmin(distances)] += table[:, :, state]
        table[:, :, state] = 0
        return table * self._is_free

    def _in_series(self, table: np.ndarray, first: int, second: int) -> np.ndarray:
        """The table in which a stay in the first state has two stages, so that it varies less."""
        table[:, second] = 2 * table[:, first]
        table[:, first] = 0
        table[0, first, second] = table[:, second].sum()
        return table

    def _tidied(self, table: np.ndarray) -> np.ndarray:
        table = table * self._is_free
        scales = total_rates(table)
        if self._is_counts:
            scales = np.minimum(scales, 1)
        table = np.maximum(table, _FLOOR * scales[:, None] / self._states + 1e-100) * self._is_free
        totals = total_rates(table)
        wanted = np.minimum(totals, self._fastest)
        wanted[np.argmin(wanted)] = min(wanted.min(), self._slowest)
        return table * (wanted / totals)[:, None]
