"""Run several chains, a compiled burst of sweeps at a time."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from .._progress import progress_bar
from .records import Records
from .sweep import GibbsState, require_finished, sweep
from .variates import threefry

# Compiled code cannot be interrupted, so a burst is kept this short, in seconds.
_BURST = 0.25


class Chains(eqx.Module):
    """All that is needed to go on. The draws of sweep n depend only on the seeds, and not on how
    the sweeps were divided among bursts, runs or devices."""

    seeds: UInt32[Array, "chains 2"]
    states: GibbsState
    records: Records
    sweeps: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    thin: int = eqx.field(static=True)


def key_of(seed: UInt32[Array, " 2"], number: Array | int) -> Array:
    """The key of a chain for sweep `number`. Number 0 is its start."""
    return jax.random.fold_in(threefry(seed), number)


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
    warmup, thin, done = chains.warmup, chains.thin, chains.sweeps
    last = warmup + thin * (max(done - warmup, 0) // thin + draws)
    seeds, states = _placed((chains.seeds, chains.states), mesh, "chains")
    records, prior = _placed((chains.records, prior), mesh)
    kept = [jax.tree.map(lambda leaf: np.asarray(leaf)[:, None][:, :0], _draw(chains.states))]
    try:
        with progress_bar(last - done, "Gibbs sweeps", progress) as bar:
            length = 1
            while done < last:
                began, count = time.perf_counter(), min(length, last - done, _capacity(prior))
                after, trace = _burst(seeds, states, records, prior, done, count, mesh)
                trace = _on_host(trace)
                if np.isnan(trace[0].pi).any():
                    require_finished(_on_host(after))
                numbers = done + 1 + np.arange(count) - warmup
                wanted = np.flatnonzero((numbers > 0) & (numbers % thin == 0))
                trace = jax.tree.map(partial(np.take, indices=wanted, axis=1), trace)
                # One statement, so that an interrupt finds the three in step.
                states, done, kept = after, done + count, [*kept, trace]
                bar.update(count)
                length = max(1, min(4 * count, int(count * _BURST / (time.perf_counter() - began))))
    except KeyboardInterrupt:
        count = sum(rates.shape[1] for _, rates in kept)
        warnings.warn(
            f"Interrupted after {count} of {draws} draws a chain. These are returned, and "
            "`extend` goes on from them.",
            stacklevel=4,
        )
    states = jax.tree.map(jnp.asarray, _on_host(states))
    trace = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)
    return dataclasses.replace(chains, states=states, sweeps=done), trace


def _draw(state: GibbsState) -> tuple[Any, Array]:
    return state.distribution, state.acceptance_rate


def _capacity(prior: Any) -> int:
    """The most sweeps in a burst. Their number is not compiled in, but the room for them is."""
    return int(np.clip(2**18 // prior.nu.size, 1, 256))


@partial(jax.jit, static_argnames="mesh")
def _burst(
    seeds: Array,
    states: GibbsState,
    records: Records,
    prior: Any,
    done: int,
    count: int,
    mesh: Mesh | None,
) -> tuple[GibbsState, Any]:
    """`count` sweeps of each chain. The first chain to fail stops those after it."""
    if mesh is not None:
        split, whole = PartitionSpec("chains"), PartitionSpec()
        specs: Any = {"in_specs": (split, split, whole, whole, whole, whole), "out_specs": split}
        local = jax.shard_map(partial(_burst, mesh=None), mesh=mesh, check_vma=False, **specs)
        return local(seeds, states, records, prior, done, count)

    def one_chain(failed: Array, chain: tuple[Array, GibbsState]) -> tuple[Array, tuple]:
        seed, state = chain

        def one_sweep(carry: tuple) -> tuple:
            n, _, state, trace = carry
            state = sweep(key_of(seed, done + n + 1), state, records, prior)
            trace = jax.tree.map(lambda past, new: past.at[n].set(new), trace, _draw(state))
            return n + 1, jnp.isnan(state.distribution.pi).any(), state, trace

        room = jax.tree.map(
            lambda x: jnp.zeros((_capacity(prior), *x.shape), x.dtype), _draw(state)
        )
        _, failed, state, trace = lax.while_loop(
            lambda carry: (carry[0] < count) & ~carry[1], one_sweep, (0, failed, state, room)
        )
        return failed, (state, trace)

    # In turn and not by `vmap`, under which every loop would wait for the slowest chain.
    return lax.scan(one_chain, jnp.array(False), (seeds, states))[1]


def _placed(values: Any, mesh: Mesh | None, *axes: str) -> Any:
    """Spread over the mesh. Across processes, `device_put` would refuse an array with a NaN."""
    if mesh is None:
        return values
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
        jax.device_get(values),
    )


def _on_host(values: Any) -> Any:
    """As NumPy arrays, whole in every process."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(values)):
        return jax.device_get(values)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(values, tiled=True)
