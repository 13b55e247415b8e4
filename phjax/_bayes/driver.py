"""`gibbs`: check the arguments, start the Markov chains, run them, and judge the result."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._core import inputs
from .._core.inputs import Numbers
from .._core.programs import Effort, program, rehearsing
from .._core.progress import silenced
from .._core.sharding import gathered
from .._core.warnings import warn
from .._data import Observations, Rows
from . import tuning
from .bursts import empty_trace
from .data import MOST_PATHS, checked_rows, sweep_data
from .laws import Law
from .posterior import Posterior
from .priors import CompletePrior, HyperPrior, Prior, as_prior
from .report import diagnose, monitored
from .runs import SamplerRun, mesh_of
from .start import checked_start, near_fit, noise_shape
from .steps import checked_phases, path_storage
from .sweep import GibbsState, PathStorage, initial_state

# With fewer draws a chain, R-hat is large by chance.
FEWEST_TO_WARN = 250


def gibbs(
    key: PRNGKeyArray,
    data: Observations | Numbers,
    phases: int,
    *,
    tail: str | None = None,
    prior: Prior | HyperPrior | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    paths: str = "exact",
    initial: Law | None = None,
    thin: int | None = None,
    metropolis_steps: int = 5,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of a phase-type distribution, after Bladt, Gonzalez and Lauritzen.

    Each sweep draws the hidden path behind every observation, and then new rates given the paths.
    Hamiltonian Monte Carlo with the paths integrated out speeds that up, and takes its place for
    truncated or large data. The chains run side by side. There is a warning if they have not
    converged, and Ctrl-C returns the draws so far.

    Args:
        key: A random key.
        data: Exact values, or `Observations` that may be censored, grouped, truncated or have
            whole weights. Zeros are observations of the atom.
        phases: The number of phases.
        tail: `None` for a plain `PhaseType`, or the clock of an `InhomogeneousPhaseType`, which is
            sampled too: `"pareto"`, `"burr"`, `"lognormal"`, `"weibull"` or `"gompertz"`.
        prior: A `Prior` or a `HyperPrior`. By default `HyperPrior()`.
        draws: How many draws each chain keeps.
        warmup: How many sweeps each chain discards first.
        chains: The number of chains.
        paths: `"exact"`, or `"metropolis"` for Algorithm 3.1 of the paper.
        initial: Where the chains start: one model, or a batch with one for each chain. By default
            each starts from its own random model on the scales of the data, or for more than
            4096 observations near the best fit.
        thin: Keep one sweep in so many. By default the warm-up chooses it, for about one effective
            draw in five, within a cap on the work.
        metropolis_steps: The proposals for each path in a sweep of Algorithm 3.1.
        devices: Devices to share the chains equally, such as `jax.devices()`. The draws are those
            of a single device.
        progress: Whether to show a progress bar on a terminal or in a notebook.

    Returns:
        A `Posterior`, whose `draws` are one law of batch shape (chains, draws).

    Example:
        >>> losses = [0.3, 0.7, 1.1, 2.5, 0.9]
        >>> posterior = ph.gibbs(jax.random.key(0), losses, phases=2)
        >>> posterior.draws.sf([1.0, 2.0, 3.0]).shape
        (4, 1000, 3)
    """
    inputs.require_concrete(key=key, data=data, prior=prior, initial=initial)
    draws = inputs.as_whole_number(draws, "draws")
    chains = inputs.as_whole_number(chains, "chains")
    warmup = inputs.as_whole_number(warmup, "warmup", least=0)
    can_judge = warmup >= tuning.SHORTEST_WARMUP
    if thin is not None:
        thin = inputs.as_whole_number(thin, "thin")
    elif not can_judge:
        thin = 1
    mesh_of(devices, chains)  # Bad devices are refused before any work is done.
    rows = checked_rows(data, whole_weights=True)
    inputs.warn_if_float32(rows.weights.dtype)
    phases = checked_phases(phases)
    prior = as_prior(prior)._completed(phases, rows, tail)
    complete = prior._as_complete()
    storage = path_storage(paths, metropolis_steps, rows, phases)

    # NumPy draws the seeds and the starts, since drawing from `key` would compile a program.
    rng = np.random.default_rng(key_words(key))
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    u = rng.random((chains, *noise_shape(phases))).astype(rows.weights.dtype)
    if initial is None and warmup and rows.size > MOST_PATHS:
        initial = near_fit(u, prior, data, rows.size, progress)
    if initial is not None:
        initial = checked_start(initial, complete, (chains,))
    few_rows = sweep_data(rows, stores_paths=storage is not None).surrogate_rows
    with silenced(not progress):
        states = _initial_states(u, complete, few_rows, initial, storage, effort=Effort.NONE)

    annealed = tuning.settling_sweeps(warmup) if initial is None else 0
    run = SamplerRun(seeds, states, rows, sweeps=0, warmup=warmup, thin=thin, annealed=annealed)
    no_draws, no_rates = empty_trace(states)
    posterior = Posterior(no_draws, prior, no_rates, run)
    one_draw = jax.tree.map(lambda leaf: leaf[:, None], gathered(states.distribution))
    with rehearsing(partial(monitored, one_draw, rows)) if can_judge else nullcontext():
        posterior = posterior.extend(draws, devices=devices, progress=progress)

    is_finished = posterior.draws.batch_shape[1] == draws
    if can_judge and is_finished and draws >= FEWEST_TO_WARN:
        with silenced(not progress):
            warning = diagnose(posterior.draws, rows, posterior.thin or 1, warmup).warning
        if warning:
            warn(f"In `gibbs`, {warning}")
    return posterior


def key_words(key: PRNGKeyArray) -> UInt32[np.ndarray, " words"]:
    """The words of one JAX key, typed or raw. Anything else raises."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        return np.asarray(gathered(key))
    if not (isinstance(key, jax.Array) and key.dtype.name.startswith("key") and key.ndim == 0):
        raise ValueError(f"`key` is {key!r}, but it must be one key, such as jax.random.key(0).")
    return np.asarray(gathered(jax.random.key_data(key)))


@partial(program, static="storage")
def _initial_states(
    u: Float[Array, "chains p+3 p+1"],
    prior: CompletePrior,
    rows: Rows,
    initial: Law | None,
    storage: PathStorage | None,
) -> GibbsState:
    """The first state of every chain, as one batch. `initial` is shared, or has a law for each."""

    def one(u: Array, initial: Law | None) -> GibbsState:
        return initial_state(u, prior, rows, initial, storage)

    initial_axis = 0 if initial is not None and initial.batch_shape else None
    return jax.vmap(one, in_axes=(0, initial_axis))(u, initial)
