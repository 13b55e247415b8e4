"""Run several chains side by side, a compiled burst of sweeps at a time."""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from .._data import Rows
from .._data.rows import gathered
from .._loops import worst
from .._progress import progress_bar
from .._warnings import warn
from . import tuning
from .clock import base_of
from .likelihood import Sample, sample_of
from .sweep import GibbsState, require_finished, sweep
from .variates import on_cpu

# Compiled code cannot be interrupted, so a burst is kept this short, in seconds.
_BURST = 0.5


class Chains(eqx.Module):
    """All that is needed to go on. The draws of sweep n depend only on the seeds, and not on how
    the sweeps were divided among bursts, runs, cores or devices.

    Attributes:
        thin: `None` until the warm-up has chosen it.
        annealed: The sweeps over which the weight of the data rises to its full size.
    """

    seeds: UInt32[Array | np.ndarray, "chains 2"]
    states: GibbsState
    rows: Rows
    sweeps: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    thin: int | None = eqx.field(static=True)
    annealed: int = eqx.field(static=True)


def mesh_of(devices: Sequence[Any] | None, chains: int) -> Mesh | None:
    """The mesh over which the chains are spread, if there is one."""
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise ValueError(f"`devices` is {devices!r}, but it must be a list such as jax.devices().")
    if not devices or chains % len(devices):
        raise ValueError(
            f"`devices` has {len(devices)} entries, which cannot share {chains} chains equally. "
            "Make `chains` a multiple of that number."
        )
    return Mesh(np.array(devices), ("chains",))


def run(
    chains: Chains, prior: Any, draws: int, mesh: Mesh | None, progress: bool
) -> tuple[Chains, Any]:
    """Sweep until `draws` more are kept, or until Ctrl-C.

    Returns the chains, and the kept distributions and acceptance rates, shaped (chains, draws).
    """
    chains, warmup = gathered(chains), chains.warmup
    sample = sample_of(chains.rows, chains.states._paths is not None)
    moves = tuning.moves(sample, prior, warmup, chains.states._paths is not None)
    kept = [no_draws(chains.states)]
    try:
        with progress_bar(warmup + draws - chains.sweeps, "Gibbs sweeps", progress) as bar:
            bursts = partial(_bursts, sample, prior, moves, mesh, bar)
            if chains.thin is None:
                for after, _ in bursts(chains, tuning.settling(warmup)):
                    chains = after
                # These draws are not kept, so after Ctrl-C they are made again.
                later, pilot = zip(*bursts(chains, warmup), strict=True)
                thin = tuning.thinning(joined(pilot)[0], chains.rows, sample)
                chains = replace(later[-1], thin=thin)
            thin = chains.thin or 1
            last = warmup + thin * (max(chains.sweeps - warmup, 0) // thin + draws)
            bar.total = bar.n + last - chains.sweeps
            for after, trace in bursts(chains, last):
                numbers = np.arange(chains.sweeps, after.sweeps) + 1 - warmup
                wanted = np.flatnonzero((numbers > 0) & (numbers % thin == 0))
                trace = jax.tree.map(partial(np.take, indices=wanted, axis=1), trace)
                # One statement, so that an interrupt finds the two in step.
                chains, kept = after, [*kept, trace]
    except KeyboardInterrupt:
        count = sum(rates.shape[1] for _, rates in kept)
        warn(
            f"Interrupted after {count} of {draws} draws a chain. These are returned, and "
            "`extend` goes on from them."
        )
    seeds, states = jax.device_put((chains.seeds, chains.states))
    return replace(chains, seeds=seeds, states=states), joined(kept)


def no_draws(states: GibbsState) -> Any:
    """Distributions and acceptance rates of shape (chains, 0)."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, None][:, :0], _draw(states))


def joined(parts: Sequence[Any], axis: int = 1) -> Any:
    """Pytrees joined on the host: along the draws, or along the chains."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)


def _draw(state: GibbsState) -> tuple[Any, Array]:
    return state.distribution, state.acceptance_rate


def _bursts(
    sample: Sample, prior: Any, moves: bool, mesh: Mesh | None, bar: Any, chains: Chains, last: int
) -> Iterator[tuple[Chains, Any]]:
    """The chains after each burst up to sweep `last`, and all its draws.

    On a CPU each chain is a call of its own, from a thread of its own. Otherwise they are one call.
    """
    apart = mesh is None and on_cpu()
    groups = [slice(i, i + 1) for i in range(len(chains.seeds))] if apart else [slice(None)]
    shared, program, length = _placed((sample, prior), mesh), None, 1
    with ThreadPoolExecutor(min(len(groups), 2 * (os.cpu_count() or 1))) as threads:
        while chains.sweeps < last:
            count = min(length, last - chains.sweeps, _capacity(prior))
            counts = _placed(np.array([chains.sweeps, count, chains.annealed], np.int32), mesh)
            every = chains.seeds, chains.states
            own = [_placed(jax.tree.map(itemgetter(g), every), mesh, "chains") for g in groups]
            # Compiled here, since JAX's settings belong to a thread.
            program = program or burst.lower(*own[0], *shared, counts, moves, mesh).compile()
            began = time.perf_counter()
            calls = [threads.submit(program, *one, *shared, counts) for one in own]
            states, trace = joined([gathered(call.result()) for call in calls], axis=0)
            require_finished(states)
            length = max(1, min(8 * count, int(count * _BURST / (time.perf_counter() - began))))
            chains = replace(chains, states=states, sweeps=chains.sweeps + count)
            yield chains, jax.tree.map(itemgetter(np.s_[:, :count]), trace)
            bar.update(count)


def _capacity(prior: Any) -> int:
    """The most sweeps in a burst. Their number is not compiled in, but the room for them is."""
    return int(np.clip(2**18 // prior.nu.size, 1, 512))


@partial(jax.jit, static_argnames=("moves", "mesh"))
def burst(
    seeds: Array,
    states: GibbsState,
    sample: Sample,
    prior: Any,
    counts: Array,
    moves: bool,
    mesh: Mesh | None,
) -> tuple[GibbsState, Any]:
    """Some sweeps of each chain, with Hamiltonian `moves` or with only those needed.

    The `counts` are the sweeps done, those to do, and those `annealed`. A failed chain stops.
    """
    if mesh is not None:
        split, whole = PartitionSpec("chains"), PartitionSpec()
        specs: Any = {"in_specs": (split, split, whole, whole, whole), "out_specs": split}
        local = jax.shard_map(
            partial(burst, moves=moves, mesh=None), mesh=mesh, check_vma=False, **specs
        )
        return local(seeds, states, sample, prior, counts)
    done, count, annealed = counts

    def one_chain(chain: tuple[Array, GibbsState]) -> tuple[GibbsState, Any]:
        seed, state = chain

        def one_sweep(carry: tuple) -> tuple:
            n, state, trace = carry
            key = seed.at[1].add((done + n + 1).astype(seed.dtype))
            heat, rests = tuning.heat(sample, done + n, annealed), (done + n) % tuning.PERIOD > 0
            state = sweep(key, state, sample, prior, moves, heat, moves and rests)
            trace = jax.tree.map(lambda past, new: past.at[n].set(new), trace, _draw(state))
            return n + 1, state, trace

        def goes_on(carry: tuple) -> Array:
            failed = jnp.isnan(base_of(carry[1].distribution).pi).astype(jnp.float32)
            return (carry[0] < count) & (worst(failed) == 0)

        room = jax.tree.map(
            lambda x: jnp.zeros((_capacity(prior), *x.shape), x.dtype), _draw(state)
        )
        return lax.while_loop(goes_on, one_sweep, (np.int32(0), state, room))[1:]

    # On a CPU, a batch would make every loop wait for the slowest chain.
    return lax.map(one_chain, (seeds, states)) if on_cpu() else jax.vmap(one_chain)((seeds, states))


def _placed(values: Any, mesh: Mesh | None, *axes: str) -> Any:
    """Spread over the mesh. Across processes, `device_put` would refuse an array with a NaN."""
    if mesh is None:
        return jax.device_put(gathered(values))
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
        gathered(values),
    )
