"""The only compiled part of a fit: the score of some chains on a block of rows, and its gradient.

Rows, phases, chains and covariates are padded to a few sizes, so that most fits share one program.
A call is short, so Ctrl-C gets through; and independent calls run side by side, in threads.
"""

import enum
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._data.rows import Rows, padded
from .._expm import Chain
from .family import Family, chain_of
from .moves import Move, Moved, moved
from .score import log_rows, score

_BLOCKS = (512, 4096, 32768)
_HEADER = 7  # the number of chains, a `Part`, and the settings of a `Move`
_CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4, 8)


class Part(enum.Enum):
    """What to differentiate, among the `total`, `seen` and `unseen` of a `Score`."""

    TOTAL = (1, 0, 0)
    SEEN = (0, 1, 0)
    COMPLETE = (0, 1, 1)


@dataclass(frozen=True)
class Program:
    """Some rows on the device, and how a chain is to be scored on them."""

    blocks: tuple[Rows, ...]
    zeros: float
    family: Family
    move: Move
    careful: bool = False

    @classmethod
    def of(cls, rows: Rows, family: Family, dtype: Any, move: Move) -> "Program":
        """For rows on the host."""
        size = next((size for size in _BLOCKS if len(rows) <= 8 * size), _BLOCKS[-1])
        rows = jax.tree.map(lambda c: c.astype(dtype), replace(rows, mean_weights=None))
        if rows.covariates is not None:
            spare = -rows.covariates.shape[1] % 4
            rows = replace(rows, covariates=np.pad(rows.covariates, ((0, 0), (0, spare))))
        blocks = [padded(rows[start : start + size], size) for start in range(0, len(rows), size)]
        return cls(tuple(jax.device_put(blocks)), float(rows.zeros), family, move)

    @property
    def dtype(self) -> Any:
        """The precision of the arithmetic."""
        return self.blocks[0].weights.dtype

    @property
    def truncated(self) -> bool:
        """Whether the parts of the score differ by more than the zeros."""
        holds = self.blocks[0].holds
        return holds.left_truncation or holds.right_truncation

    def __call__(self, tables: np.ndarray, extras: np.ndarray, part: Part) -> tuple[Any, ...]:
        """For each chain: its value, whether it underflowed, its slopes, and those of `extras`."""
        count, size, _ = tables.shape
        layout, idle, places = self._layout(tables, extras)
        room = int(np.clip(2**13 // len(idle), 1, 16))
        given = np.concatenate([tables.reshape(count, -1), extras], axis=1)
        share = min(-(-count * len(self.blocks) // _CORES), count, room)

        def task(first: int, block: Rows) -> np.ndarray:
            some = given[first : first + share]
            inputs = np.empty((room + 1, len(idle) + _HEADER), idle.dtype)
            inputs[0, :_HEADER] = len(some), *part.value, *self.move.settings
            inputs[1:, _HEADER:] = idle
            inputs[1 : len(some) + 1, _HEADER + places] = some
            return np.asarray(_scored(layout, self.careful, inputs, block))[: len(some)]

        firsts = range(0, count, share)
        results = _side_by_side([partial(task, i, block) for block in self.blocks for i in firsts])
        sums = np.concatenate(results).reshape(len(self.blocks), count, -1).sum(0, dtype=float)
        slopes = sums[:, 2 + places]
        of_tables = slopes[:, : size**2].reshape(tables.shape)
        return sums[:, 0], sums[:, 1] > 0, of_tables, slopes[:, size**2 :]

    def log_rows(self, table: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """For one chain: the log-likelihood of each row, and then of those that pad them."""
        layout, idle, places = self._layout(table, extras)
        vector, settings = idle.copy(), np.array(self.move.settings, idle.dtype)
        vector[places] = np.append(table, extras)
        return np.concatenate([_by_row(layout, vector, settings, block) for block in self.blocks])

    def _layout(self, table: np.ndarray, extras: np.ndarray) -> tuple["_Layout", Any, Any]:
        phases, covariates = table.shape[-1] - 1, self.blocks[0].covariates
        mixes = self.move.effect == "start"
        exact = self.family.sets is not None or mixes or (covariates is not None and phases == 1)
        spare = 0 if exact else -phases % (3 if self.move.moves and phases <= 3 else 5)
        room = self.move.size(phases, 0 if covariates is None else covariates.shape[1])
        layout = _Layout(self.family, phases + spare + 1, room, mixes)
        return layout, *_idle(layout, phases, extras.shape[-1], self.dtype)


class _Layout(NamedTuple):
    """A flat vector: a table of some `size`, and then so many further parameters. It is static."""

    family: Family
    size: int
    extras: int
    mixes: bool

    def read(self, vector: Array, settings: Array, rows: Rows) -> tuple[Chain, Moved]:
        """The chain of a vector, and the rows as it sees them."""
        table, extras = vector[: self.size**2].reshape(self.size, -1), vector[self.size**2 :]
        seen = moved(rows, extras, settings, self.mixes) if self.extras else Moved(rows)
        return chain_of(table), seen


@cache
def _idle(layout: _Layout, phases: int, extras: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """A vector of idle phases and covariates, and where the real entries go in it.

    Nothing enters an idle phase, so it changes no result.
    """
    size = layout.size
    idle = np.zeros((size, size), dtype)
    idle[1:, -1] = 1
    if not layout.family.discrete:
        idle -= np.eye(size, k=-1, dtype=dtype)
    idle[: phases + 1] = 0
    places = np.arange(size**2).reshape(size, size)[: phases + 1, np.r_[:phases, size - 1]]
    vector = np.append(idle, np.zeros(layout.extras, dtype))
    return vector, np.append(places, size**2 + np.arange(extras))


@partial(jax.jit, static_argnums=(0, 1))
def _scored(layout: _Layout, careful: bool, inputs: Array, rows: Rows) -> Array:
    """One array goes in and one comes out, since each costs as much as a small chain does.

    The first row of `inputs` is the header. Each chain's row of the result has its value, whether
    it underflowed, and its slopes.
    """
    count, part, settings = inputs[0, 0].astype(jnp.int32), inputs[0, 1:4] > 0, inputs[0, 4:_HEADER]
    vectors = inputs[1:, _HEADER:]

    def chosen(vector: Array) -> tuple[Array, Array]:
        found = score(*layout.read(vector, settings, rows), layout.family, careful)
        parts = jnp.stack([found.total, found.seen, found.unseen])
        report = jnp.stack([parts[0], found.underflowed.astype(parts.dtype)])
        return jnp.where(part, parts, 0).sum(), report

    def one(i: Array, results: Array) -> Array:
        slopes, report = jax.grad(chosen, has_aux=True)(vectors[i])
        return lax.dynamic_update_index_in_dim(results, jnp.concatenate([report, slopes]), i, 0)

    empty = jnp.zeros((len(vectors), vectors.shape[1] + 2), vectors.dtype)
    return lax.fori_loop(jnp.int32(0), count, one, empty)


@partial(jax.jit, static_argnums=0)
def _by_row(layout: _Layout, vector: Array, settings: Array, rows: Rows) -> Array:
    return log_rows(*layout.read(vector, settings, rows), layout.family)


def _side_by_side(tasks: list[Callable[[], np.ndarray]]) -> list[np.ndarray]:
    """The results of the tasks, of which this thread takes its share."""
    if len(tasks) == 1 or _CORES == 1:
        return [task() for task in tasks]
    config: Any = jax.config
    x64, device, results = config.jax_enable_x64, config.jax_default_device, {}
    waiting = list(enumerate(tasks))[::-1]

    def work() -> None:
        # These two settings may hold only in the thread that asked for the fit.
        with jax.enable_x64(x64), jax.default_device(device):
            while taken := _next(waiting):
                results[taken[0]] = taken[1]()

    helpers = [_pool().submit(work) for _ in range(min(_CORES, len(tasks)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
    for helper in helpers:
        helper.result()
    return [results[number] for number in range(len(tasks))]


def _next(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_CORES - 1, thread_name_prefix="phjax")
