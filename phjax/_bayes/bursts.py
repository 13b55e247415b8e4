"""Bursts: a few sweeps of every Markov chain in one compiled call.

Compiled code cannot be interrupted, and shows no progress, so a run is cut into short bursts.
"""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, UInt32

from .._core.platform import default_device, laid_out_for, on_cpu
from .._core.programs import Effort, program
from .._core.sharding import gathered
from .._core.transforms.loops import overall_max
from . import tuning
from .data import MOST_PATHS, SweepData
from .laws import Law
from .paths import path_memory
from .priors import CompletePrior
from .sweep import GibbsState, require_finished, sweep
from .variates import RawKey

Tree = TypeVar("Tree")

# A burst should take about so many seconds, which is how long Ctrl-C may have to wait.
_BURST_SECONDS = 0.5
# The first sweeps may be untypically quick, so a burst is at most so many times its predecessor.
_MOST_GROWTH = 8
# A burst has room for the draws of so many sweeps, unless they would hold more than so many rates.
_MOST_SWEEPS = 512
_MOST_RATES = 2**18
# Chains run side by side while their work fits into so many bytes, and otherwise take turns.
_MOST_BYTES = 2**30


class Trace(NamedTuple):
    """The `draws` of some sweeps and their paths' `acceptance_rates`, of shape (chains, sweeps)."""

    draws: Law
    acceptance_rates: Float[Array, "chains sweeps"]

    @property
    def length(self) -> int:
        """The number of sweeps."""
        return self.acceptance_rates.shape[1]


class Schedule(NamedTuple):
    """The sweeps `done` before a burst, its `length`, and those `annealed` in the whole run.

    They are traced, so all bursts share one program.
    """

    done: Int[Array, ""] | np.int32
    length: Int[Array, ""] | np.int32
    annealed: Int[Array, ""] | np.int32


def empty_trace(states: GibbsState) -> Trace:
    """A trace of no sweeps, for chains in these `states`."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, None][:, :0], _recorded(states))


def concatenated(parts: Sequence[Tree], axis: int = 1) -> Tree:
    """Pytrees joined on the host: along the sweeps, or with `axis=0` along the chains."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)


def bursts(
    seeds: UInt32[Array | np.ndarray, "chains 2"],
    states: GibbsState,
    data: SweepData,
    prior: CompletePrior,
    sweeps: range,
    annealed: int,
    interleaves: bool,
    mesh: Mesh | None,
) -> Iterator[tuple[GibbsState, Trace]]:
    """Make the `sweeps` with these numbers. Yields the states after each burst, and its trace."""
    platform = (default_device() if mesh is None else mesh.devices.flat[0]).platform
    groups = _chain_groups(len(seeds), mesh)
    shared = _placed((data, prior), mesh)
    # With twice as many threads as cores, no core idles while the last chains finish.
    workers = min(len(groups), 2 * (os.cpu_count() or 1), _most_side_by_side(data, prior))
    effort = Effort.ONE_CORE if len(data.rows) <= MOST_PATHS else Effort.FULL
    compiled = None
    count = 1
    with ThreadPoolExecutor(workers) as threads:
        while sweeps:
            count = min(count, len(sweeps), _capacity(prior))
            schedule = Schedule(np.int32(sweeps.start), np.int32(count), np.int32(annealed))
            common = (*shared, _placed(schedule, mesh), interleaves, mesh)
            parts = [jax.tree.map(itemgetter(group), (seeds, states)) for group in groups]
            calls = [(*_placed(part, mesh, "chains"), *common) for part in parts]
            if compiled is None:
                # Compiled in this thread, since JAX's settings belong to a thread.
                with laid_out_for(platform):
                    compiled = burst.for_any_thread(*calls[0], effort=effort)
            began = time.perf_counter()
            futures = [threads.submit(compiled, *arguments) for arguments in calls]
            states, trace = concatenated([gathered(future.result()) for future in futures], axis=0)
            seconds = time.perf_counter() - began
            require_finished(states)
            yield states, jax.tree.map(itemgetter(np.s_[:, :count]), trace)
            sweeps = sweeps[count:]
            count = max(1, min(_MOST_GROWTH * count, int(count * _BURST_SECONDS / seconds)))


@partial(program, static=("interleaves", "mesh"))
def burst(
    seeds: UInt32[Array, "chains 2"],
    states: GibbsState,
    data: SweepData,
    prior: CompletePrior,
    schedule: Schedule,
    interleaves: bool,
    mesh: Mesh | None,
) -> tuple[GibbsState, Trace]:
    """The states after `schedule.length` sweeps of each chain, and a trace that begins with those.

    `interleaves` is the result of `tuning.interleaves_hmc`. A chain that fails stops, with NaN.
    """
    if mesh is not None:
        split = PartitionSpec("chains")
        whole = PartitionSpec()
        on_each_device = jax.shard_map(
            partial(burst, interleaves=interleaves, mesh=None),
            mesh=mesh,
            in_specs=(split, split, whole, whole, whole),
            out_specs=split,
            check_vma=False,
        )
        return on_each_device(seeds, states, data, prior, schedule)

    def one_chain(start: tuple[RawKey, GibbsState]) -> tuple[GibbsState, Trace]:
        return _sweeps_of_one_chain(*start, data, prior, schedule, interleaves)

    side_by_side = _most_side_by_side(data, prior)
    # On a CPU, a batch would make every loop wait for the slowest chain.
    if on_cpu() or side_by_side == 1:
        return lax.map(one_chain, (seeds, states))
    return lax.map(one_chain, (seeds, states), batch_size=min(side_by_side, len(seeds)))


def _sweeps_of_one_chain(
    seed: RawKey,
    state: GibbsState,
    data: SweepData,
    prior: CompletePrior,
    schedule: Schedule,
    interleaves: bool,
) -> tuple[GibbsState, Trace]:
    """`burst` for one chain. A sweep's key is the seed, with the sweep's number added to a word."""

    def one_sweep(carry: tuple[Array, GibbsState, Trace]) -> tuple[Array, GibbsState, Trace]:
        n, state, trace = carry
        done = schedule.done + n
        state = sweep(
            seed.at[1].add((done + 1).astype(seed.dtype)),
            state,
            data,
            prior,
            use_hmc=interleaves,
            inverse_temperature=tuning.inverse_temperature(data, done, schedule.annealed),
            skip_paths=interleaves and done % tuning.PATH_PERIOD > 0,
        )
        trace = jax.tree.map(lambda past, new: past.at[n].set(new), trace, _recorded(state))
        return n + 1, state, trace

    def goes_on(carry: tuple[Array, GibbsState, Trace]) -> Array:
        n, state, _ = carry
        has_failed = jnp.isnan(state.distribution._base.pi).astype(jnp.float32)
        return (n < schedule.length) & (overall_max(has_failed) == 0)

    def room_for(leaf: Array) -> Array:
        return jnp.zeros((_capacity(prior), *leaf.shape), leaf.dtype)

    start = (jnp.zeros((), jnp.int32), state, jax.tree.map(room_for, _recorded(state)))
    _, state, trace = lax.while_loop(goes_on, one_sweep, start)
    return state, trace


def _recorded(state: GibbsState) -> Trace:
    """What a trace keeps of a state."""
    return Trace(state.distribution, state.acceptance_rate)


def _chain_groups(chains: int, mesh: Mesh | None) -> list[slice]:
    """The chains of each compiled call, which gets a thread of its own.

    XLA runs the small loops of a sweep on one core of a CPU, so there each chain is a call.
    """
    if mesh is None and on_cpu():
        return [slice(i, i + 1) for i in range(chains)]
    return [slice(None)]


def _most_side_by_side(data: SweepData, prior: CompletePrior) -> int:
    """How many chains fit into the memory of one device at once."""
    return max(_MOST_BYTES // path_memory(min(len(data.rows), MOST_PATHS), prior.phases), 1)


def _capacity(prior: CompletePrior) -> int:
    """The most sweeps in a burst. Their number is not compiled in, but the room for them is."""
    return int(np.clip(_MOST_RATES // prior.phases**2, 1, _MOST_SWEEPS))


def _placed(values: Tree, mesh: Mesh | None, *axes: str) -> Tree:
    """`values` on the default device, or on the `mesh` with leading axes split over `axes`."""
    if mesh is None:
        return jax.device_put(gathered(values))
    sharding = NamedSharding(mesh, PartitionSpec(*axes))

    # Across processes, `device_put` would refuse an array with a NaN.
    def place(leaf: np.ndarray) -> Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, gathered(values))
