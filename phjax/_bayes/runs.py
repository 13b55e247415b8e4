"""A run of several Markov chains: its state, and the loop through warm-up and sampling."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, UInt32

from .._core.progress import progress_bar
from .._core.sharding import gathered, require_devices
from .._core.warnings import warn
from .._data import Rows
from . import tuning
from .bursts import Trace, bursts, concatenated, empty_trace
from .data import sweep_data
from .priors import CompletePrior
from .sweep import GibbsState

if TYPE_CHECKING:
    from tqdm import tqdm


class SamplerRun(eqx.Module):
    """All that is needed to go on sampling.

    The draws of sweep n depend only on these fields, and not on how the sweeps were divided among
    bursts, calls, cores or devices.

    Attributes:
        seeds: The raw key of each chain.
        states: The state of each chain, as one batch.
        rows: The data.
        sweeps: How many sweeps each chain has made.
        warmup: How many of the first sweeps are discarded.
        thin: One sweep in so many is kept. `None` until the warm-up has chosen it.
        annealed: The sweeps over which the inverse temperature rises to 1.
    """

    seeds: UInt32[Array | np.ndarray, "chains 2"]
    states: GibbsState
    rows: Rows
    sweeps: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    thin: int | None = eqx.field(static=True)
    annealed: int = eqx.field(static=True)


def mesh_of(devices: Sequence[jax.Device] | None, chains: int) -> Mesh | None:
    """The mesh that spreads so many `chains` over the `devices`, or `None` without devices."""
    if devices is None:
        return None
    if chains % len(require_devices(devices)):
        raise ValueError(
            f"`devices` has {len(devices)} entries, which cannot share {chains} chains equally. "
            "Make `chains` a multiple of that number."
        )
    return Mesh(np.array(devices), ("chains",))


def advance(
    run: SamplerRun, prior: CompletePrior, draws: int, mesh: Mesh | None, progress: bool
) -> tuple[SamplerRun, Trace]:
    """Sweep until each chain has kept `draws` more, or until Ctrl-C.

    Returns the run as it then stands, and the kept draws.
    """
    run = gathered(run)
    stores_paths = run.states._paths is not None
    data = sweep_data(run.rows, stores_paths)
    interleaves = tuning.interleaves_hmc(data, prior, run.warmup, stores_paths)

    def until(last: int, run: SamplerRun, bar: "tqdm") -> Iterator[tuple[SamplerRun, Trace]]:
        """The run after each burst up to sweep `last`, with the draws of all the burst's sweeps."""
        sweeps = range(run.sweeps, last)
        for states, trace in bursts(
            run.seeds, run.states, data, prior, sweeps, run.annealed, interleaves, mesh
        ):
            run = replace(run, states=states, sweeps=run.sweeps + trace.length)
            yield run, trace
            bar.update(trace.length)

    # The run and its kept draws change in one assignment, so that Ctrl-C finds the two in step.
    reached = (run, [empty_trace(run.states)])
    try:
        with (
            # The chains have a mesh of their own, or none.
            nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
            progress_bar(run.warmup + draws - run.sweeps, "Gibbs sweeps", progress) as bar,
        ):
            run, kept = reached
            if run.thin is None:
                for settled, _ in until(tuning.settling_sweeps(run.warmup), run, bar):
                    run = settled
                    reached = (run, kept)
                # The pilot draws are not kept, so after Ctrl-C they are made again.
                runs, pilot = zip(*until(run.warmup, run, bar), strict=True)
                thin = tuning.thinning(concatenated(pilot).draws, run.rows, data)
                run = replace(runs[-1], thin=thin)
                reached = (run, kept)
            last = _last_sweep(run, draws)
            bar.total = bar.n + last - run.sweeps
            for later, trace in until(last, run, bar):
                kept = [*kept, _thinned(trace, later)]
                reached = (later, kept)
    except KeyboardInterrupt:
        _, kept = reached
        warn(
            f"Interrupted after {sum(trace.length for trace in kept)} of {draws} draws a chain. "
            "These are returned, and `extend` goes on from them."
        )
    run, kept = reached
    seeds, states = jax.device_put((run.seeds, run.states))
    return replace(run, seeds=seeds, states=states), concatenated(kept)


def _last_sweep(run: SamplerRun, draws: int) -> int:
    """The number of sweeps after which `run` will have kept `draws` more."""
    thin = run.thin or 1
    kept = max(run.sweeps - run.warmup, 0) // thin
    return run.warmup + thin * (kept + draws)


def _thinned(trace: Trace, run: SamplerRun) -> Trace:
    """The draws to keep of a `trace` of the latest sweeps of `run`."""
    since_warmup = np.arange(run.sweeps - trace.length, run.sweeps) + 1 - run.warmup
    is_kept = (since_warmup > 0) & (since_warmup % (run.thin or 1) == 0)
    return jax.tree.map(partial(np.compress, is_kept, axis=1), trace)
