"""Where to look for an optimum: random models spread over the data, and variations of good ones.

Models are tables, as in `family`: entry [i + 1, j] is the rate from phase i to phase j.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._data import Rows
from . import clock_search
from .family import table_of
from .problem import Problem, typical
from .structures import pattern


def generator(key: Any) -> np.random.Generator:
    """Random numbers on the host, from a JAX key or else always the same."""
    if key is not None and not isinstance(key, jax.Array):
        raise ValueError(f"`key` is {key!r}, but it must be a key, such as `jax.random.key(0)`.")
    data = np.zeros(2, np.uint32) if key is None else np.asarray(jax.random.key_data(key))
    return np.random.default_rng(data)


class Start(NamedTuple):
    """A model, its structure, and any labels of tied phases and further parameters."""

    table: np.ndarray
    structure: str
    ties: np.ndarray | None = None
    extras: Any = ()


class Starts:
    """Starting models for one variable that is typified by rising `values` with `weights`."""

    def __init__(
        self, rng: np.random.Generator, phases: int, values: np.ndarray, weights: np.ndarray
    ):
        self.rng, self.phases, self.values = rng, phases, values
        self.levels = np.cumsum(weights) / weights.sum()
        self.mean = np.average(values, weights=weights)

    def draw(self, structure: str) -> Start:
        """A new start within a structure."""
        p, rng = self.phases, self.rng
        if structure == "canonical":
            return Start(self._chain(), structure)
        if structure == "hyperexponential":
            return Start(self._branches(np.ones(p, int))[0], structure)
        if structure == "hyper_erlang":
            count = min(rng.integers(1, 2 * np.sqrt(p) + 1), p)
            lengths = 1 + rng.multinomial(p - count, rng.dirichlet(np.full(count, 0.5)))
            table, ties = self._branches(lengths)
            return Start(table, structure, ties)
        start = self.draw("canonical" if rng.random() < 0.5 else "hyper_erlang")
        if structure == "general" and start.structure == "canonical" and rng.random() < 0.4:
            return start
        return Start(mixed(rng, start.table, _allowed(structure, p)), structure)

    def vary(self, start: Start, structure: str) -> Start:
        """A neighbour of a good model, within a structure."""
        if structure not in ("general", "canonical"):
            return self.draw(structure)
        if start.structure == "canonical" and (structure == "canonical" or self.rng.random() < 0.5):
            table = moved(self.rng, start.table, np.arange(self.phases), in_series=True)
            return Start(mixed(self.rng, table, _allowed("canonical", self.phases)), "canonical")
        table = start.table
        if self.rng.random() < 0.8:
            table = moved(self.rng, table, np.arange(self.phases), self.rng.random() < 0.7)
        return Start(mixed(self.rng, table, _allowed("general", self.phases)), "general")

    def _chain(self) -> np.ndarray:
        """From slow phases to fast ones, of which some make an Erlang law."""
        p, rng = self.phases, self.rng
        equal = int(rng.integers(0, p + 1))
        body = np.full(equal, self._times(1, anywhere=0)[0] / max(equal, 1))
        means = np.sort(np.append(self._times(p - equal), body))
        means[-1] = max(means[-1], self.values[-1] / 100)
        table = np.diag(np.append(0, 1 / means[::-1]))
        table[0, :p] = self._shares(np.cumsum(means))[::-1]
        return table

    def _branches(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Erlang laws side by side."""
        p, means = self.phases, self._times(len(lengths))
        means[-1] = max(means[-1], lengths[-1] * self.values[-1] / 100)
        ties, last = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - 1
        table = np.zeros((p + 1, p + 1))
        table[0, last - lengths + 1] = self._shares(means)
        onward = np.where(np.isin(np.arange(p), last), p, np.arange(1, p + 1))
        table[np.arange(1, p + 1), onward] = (lengths / means)[ties]
        return table, ties

    def _times(self, count: int, anywhere: float = 0.5) -> np.ndarray:
        """Rising times: like the data, or with chance `anywhere` spread over its logarithms."""
        by_rank = self.values[np.searchsorted(self.levels[:-1], self.rng.random(count))]
        lowest = self.values[np.searchsorted(self.levels[:-1], 0.01)]
        by_log = np.exp(self.rng.uniform(np.log(lowest), np.log(self.values[-1]), count))
        times = np.where(self.rng.random(count) < anywhere, by_log, by_rank)
        return np.sort(times * np.exp(0.1 * self.rng.normal(size=count)))

    def _shares(self, means: np.ndarray) -> np.ndarray:
        """For rising `means`, about the share of the data that lies nearest to each."""
        edges = np.searchsorted(self.values, np.sqrt(means[1:]) * np.sqrt(means[:-1]))
        shares = np.diff(np.append(0, self.levels)[edges], prepend=0, append=1).clip(0)
        shares += 0.05 * self.rng.random(len(means)) * np.minimum(self.mean / means, 1)
        return shares / shares.sum()


class DiscreteStarts(Starts):
    """For counts: a phase is left at each step with a chance near the rate it would have had."""

    def draw(self, structure: str) -> Start:
        return _stepping(Starts(self.rng, self.phases, self.values, self._weights).draw(structure))

    def vary(self, start: Start, structure: str) -> Start:
        table = start.table * _allowed("general", self.phases)
        return _stepping(super().vary(start._replace(table=table), structure))

    @property
    def _weights(self) -> np.ndarray:
        return np.diff(self.levels, prepend=0)


class PairStarts:
    """For pairs: one model of the time until the first ends, and one of each other's remainder."""

    def __init__(self, rng: np.random.Generator, phases: tuple[int, ...], rows: Rows):
        self.rng, self.phases = rng, sum(phases)
        self.blocks = np.repeat(np.arange(3), phases)
        first, second = rows.lower.T
        self.parts = {}
        for block, times in enumerate([np.minimum(first, second), first - second, second - first]):
            order = np.argsort(times)[np.sort(times) > 0]
            typical = (times[order], rows.weights[order]) if len(order) else np.ones((2, 1))
            if phases[block]:
                self.parts[block] = Starts(rng, phases[block], *typical)
        source, target = np.append(0, self.blocks)[:, None], np.append(self.blocks, -1)
        self.allowed = _allowed("general", self.phases) & (
            (source == 0) | (source == target) | (target < 0)
        )

    def draw(self, structure: str) -> Start:
        table = np.zeros((self.phases + 1, self.phases + 1))
        for block, starts in self.parts.items():
            inside = np.flatnonzero(self.blocks == block)
            part = starts.draw("general").table
            table[0, inside] = part[0, :-1] / 3
            table[np.ix_(inside + 1, np.append(inside, -1))] = part[1:]
        both = np.flatnonzero(self.blocks == 0) + 1
        table[both] += np.outer(
            table[both, -1], np.where(np.append(self.blocks, 0) > 0, table[0], 0)
        )
        table[both, -1] /= 3
        return Start(mixed(self.rng, table, self.allowed), structure)

    def vary(self, start: Start, structure: str) -> Start:
        block = np.flatnonzero(self.blocks == self.rng.choice(self.blocks))
        table = moved(self.rng, start.table, block, in_series=self.rng.random() < 0.5)
        return Start(mixed(self.rng, table, self.allowed), structure)


class MovedStarts:
    """Under a clock or covariates: further parameters, and a chain for the data that they give."""

    def __init__(self, rng: np.random.Generator, phases: int, problem: Problem):
        self.rng, self.phases, self.move, self.dtype = rng, phases, problem.move, problem.dtype
        rows = problem.summaries[0]
        rows = rows[rows.typical > 0] if (rows.typical > 0).any() else rows
        logs, self.weights = np.log(np.where(rows.typical > 0, rows.typical, 1)), rows.weights
        covariates = np.zeros((len(rows), 0)) if rows.covariates is None else rows.covariates
        # Least squares on the logarithms, since the covariates are uncorrelated.
        self.slopes = (logs - np.average(logs, weights=self.weights)) * self.weights @ covariates
        self.logs, self.covariates = logs, covariates

    def draw(self, structure: str) -> Start:
        slopes = self.slopes * self.rng.uniform(0.5, 1.2) * (self.move.effect != "start")
        rest = _rising(np.exp(self.logs - self.covariates @ slopes), self.weights)
        clock = clock_search.drawn(self.move.tail, self.rng, *rest)
        if self.move.effect == "intensity":
            slopes = -slopes / clock_search.scales(self.move.tail, clock)[1]
        extras = np.append(clock, slopes)
        return self._completed(self._for(extras).draw(structure), extras)

    def vary(self, start: Start, structure: str) -> Start:
        move, extras = self.move, start.extras[: 2 + len(self.slopes)].copy()
        extras[:2] = clock_search.nudged(move.tail, self.rng, extras[:2], move.log_reach)
        if move.effect == "start":
            logits = self.covariates @ start.extras[2:].reshape(-1, self.phases)
            shares = np.exp(logits - logits.max(-1, keepdims=True))
            pi = np.average(shares / shares.sum(-1, keepdims=True), 0, self.weights)
            start = start._replace(table=np.vstack([np.append(pi, 0), start.table[1:]]))
        return self._completed(self._for(extras).vary(start, structure), extras)

    def _for(self, extras: np.ndarray) -> Starts:
        """Starts for the data as the chain sees it."""
        effects, effect = self.covariates @ extras[2:], self.move.effect
        with np.errstate(all="ignore"):
            x = np.exp(np.append(self.logs - effects * (effect == "time"), 0))
            times = self.move.times(x, extras, self.dtype)
            times = times[:-1] / times[-1] * np.exp(effects * (effect == "intensity"))
        times = np.nan_to_num(times, nan=1).clip(1e-15, 1e15)
        return Starts(self.rng, self.phases, *_rising(times, self.weights))

    def _completed(self, start: Start, extras: np.ndarray) -> Start:
        if self.move.effect != "start":
            return start._replace(extras=extras)
        # The phases have new parts to play, so their coefficients start at zero.
        coefficients, table = np.zeros((len(self.slopes), self.phases)), start.table.copy()
        coefficients[0], table[0, :-1] = np.log(table[0, :-1].clip(1e-3)), 1
        return start._replace(table=table, extras=np.append(extras[:2], coefficients))


AnyStarts = Starts | PairStarts | MovedStarts


def starts_for(problem: Problem, phases: int, key: Any) -> AnyStarts:
    """The starts for a problem of one variable."""
    if problem.move.moves:
        return MovedStarts(generator(key), phases, problem)
    kind = DiscreteStarts if problem.family.discrete else Starts
    return kind(generator(key), phases, *typical(problem.summaries[0], problem.family.discrete))


def _rising(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(values, kind="stable")
    return values[order], weights[order]


def _allowed(structure: str, phases: int) -> np.ndarray:
    return table_of(pattern(structure, phases))


def _stepping(start: Start) -> Start:
    totals = start.table[1:].sum(-1, keepdims=True)
    leaving = np.minimum(totals, 0.95)
    moves = start.table[1:] / totals * leaving + (1 - leaving) * np.eye(*start.table[1:].shape)
    return Start(np.vstack([start.table[0], moves]), start.structure)


def mixed(rng: np.random.Generator, table: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """`table`, with a random share of each row spread over all its `allowed` entries."""
    share = 10 ** rng.uniform(-2.5, -0.3)
    noise = (1e-3 + rng.exponential(size=table.shape) ** 3) * allowed
    totals = table.sum(-1, keepdims=True)
    return (1 - share) * table * allowed + share * totals * noise / noise.sum(-1, keepdims=True)


def moved(
    rng: np.random.Generator, table: np.ndarray, among: np.ndarray, in_series: bool
) -> np.ndarray:
    """`table` with one of some neighbouring phases bypassed, and put to use as half of another.

    Local optima differ mostly in how many phases serve the body and how many the tail, and no
    gradient moves a phase from one to the other.
    """
    if len(among) < 2:
        return table
    spare, split = rng.choice(among, 2, replace=False)
    table = bypassed(table, spare)
    share = 0.5 if rng.random() < 0.5 else 10 ** rng.uniform(-1.5, 0)
    if in_series:
        rate = table[split + 1].sum()
        table[spare + 1] = table[split + 1] / share
        table[split + 1] = np.eye(len(table))[spare] * rate / max(1 - share, 0.3)
    else:
        table[:, spare], table[:, split] = (
            share / 2 * table[:, split],
            (1 - share / 2) * table[:, split],
        )
        table[spare + 1] = table[split + 1] * 10 ** rng.uniform(-1, 1)
    order = [phase for phase in range(len(table) - 1) if phase != spare]
    order.insert(order.index(split) + 1, spare)
    return reordered(table, order)


def bypassed(table: np.ndarray, phase: int) -> np.ndarray:
    """`table`, in which every move into a phase goes straight to where that would have led."""
    totals = table.sum(-1)
    table = table + np.outer(table[:, phase], table[phase + 1] / totals[phase + 1])
    table[:, phase] = 0
    table *= _allowed("general", len(table) - 1)
    table[1:, -1] += 1e-9 * totals[1:]
    return table


def reordered(table: np.ndarray, order: Any) -> np.ndarray:
    """The table of these phases, in this order."""
    return table[np.ix_([0, *np.add(order, 1)], [*order, -1])]


def as_coxian(table: np.ndarray) -> np.ndarray:
    """A canonical chain run backwards: the same law, entered at its first phase only."""
    rates, ends = np.diag(table)[:0:-1], table[0, -2::-1] + np.finfo(float).tiny
    reaching = np.cumsum(ends[::-1])[::-1]
    coxian = np.diag(np.append(1, rates * np.append(reaching[1:], 0) / reaching))
    coxian[1:, -1] = rates * ends / reaching
    return coxian
