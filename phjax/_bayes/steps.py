"""`gibbs_init` and `gibbs_step`: the sampler as two pure functions, which check their input."""

from functools import partial

from jaxtyping import PRNGKeyArray

from .._core import inputs
from .._core.inputs import Numbers
from .._core.platform import on_any_platform
from .._core.programs import program
from .._data import Observations, Rows
from .data import SweepData, checked_rows, sweep_data
from .laws import Law
from .priors import CompletePrior, HyperPrior, Prior, as_prior
from .start import checked_start, noise_shape
from .sweep import GibbsState, PathStorage, initial_state, require_finished, sweep
from .variates import raw_keys, uniforms

# The tables of the exact paths take 50 p^3 bytes, which is then 1.4 GB.
_MOST_PHASES = 300
# Stored paths keep p^2 counts of 4 bytes for each observation. So many take half a gigabyte.
_MOST_STORED_COUNTS = 2**27


def gibbs_init(
    key: PRNGKeyArray,
    data: Observations | Numbers,
    phases: int,
    prior: Prior | HyperPrior | None = None,
    *,
    paths: str = "exact",
    metropolis_steps: int = 5,
    initial: Law | None = None,
    tail: str | None = None,
) -> GibbsState:
    """The first state of one chain. It is pure, and works under `jit` and `vmap`.

    The arguments are those of `gibbs`, and `state.distribution` is the starting point. With
    `paths="metropolis"` the weights set the size of the state, so they must be concrete or all 1.
    """
    rows = checked_rows(data, whole_weights=True)
    phases = checked_phases(phases)
    complete = as_prior(prior)._completed(phases, rows, tail)._as_complete()
    if initial is not None:
        initial = checked_start(initial, complete, ())
    storage = path_storage(paths, metropolis_steps, rows, phases)
    few_rows = sweep_data(rows, stores_paths=storage is not None).surrogate_rows
    return _compiled_init(key, complete, few_rows, initial, storage)


def gibbs_step(
    key: PRNGKeyArray,
    state: GibbsState,
    data: Observations | Numbers,
    prior: Prior | HyperPrior | None = None,
) -> GibbsState:
    """One sweep: new paths given the distribution, then a new distribution given the paths.

    For truncated data, and for more than 4096 concrete observations, it is instead an update by
    Hamiltonian Monte Carlo, with the paths integrated out. On a clock it is both. It is pure, and
    works under `jit`, `vmap` and `scan`. There, a sweep that cannot be finished gives NaN. Outside
    them, it raises.

    Args:
        key: A fresh key.
        state: From `gibbs_init` or the last step.
        data: The observations. Their values may change between steps.
        prior: The prior.

    Returns:
        The next state, whose `distribution` is the new draw.

    Example:
        >>> data, key = [0.3, 0.7, 1.1, 2.5, 0.9], jax.random.key(0)
        >>> state = ph.gibbs_init(key, data, 2, ph.Prior())
        >>> ph.gibbs_step(jax.random.key(1), state, data, ph.Prior()).distribution.phases
        2
    """
    if not isinstance(state, GibbsState) or state.distribution.batch_shape:
        raise ValueError(
            "`state` must be the state of one chain, from `gibbs_init`. For several, use jax.vmap."
        )
    rows = checked_rows(data, state.zeta.dtype, whole_weights=True)
    if state._paths is not None and not inputs.is_traced(rows):
        count = rows.size - rows.zeros
        room = len(state._paths.x)
        if count > room:
            raise ValueError(
                f"`data` has {count:.0f} observations, but `state` has room for {room} paths. "
                "Call `gibbs_init` with these data, outside jit."
            )
    complete = as_prior(prior)._completed_for(state.distribution, rows)._as_complete()
    prepared = sweep_data(rows, stores_paths=state._paths is not None)
    state = _compiled_step(key, state, prepared, complete)
    if not inputs.is_traced(state):
        require_finished(state)
    return state


def checked_phases(phases: int) -> int:
    """The number of phases. Too many are refused before the sampler's tables are allocated."""
    phases = inputs.as_phase_count(phases)
    if phases > _MOST_PHASES:
        raise ValueError(
            f"`phases` is {phases}, but the Gibbs sampler takes at most {_MOST_PHASES}. "
            "Use a smaller model."
        )
    return phases


def path_storage(paths: str, steps: int, rows: Rows, phases: int) -> PathStorage | None:
    """The paths that a state must store, by the arguments `paths` and `metropolis_steps`."""
    steps = inputs.as_whole_number(steps, "metropolis_steps")
    if paths not in ("exact", "metropolis"):
        raise ValueError(f'`paths` is {paths!r}, but it must be "exact" or "metropolis".')
    if paths == "exact":
        return None
    count = len(rows) if inputs.is_traced(rows) else int(rows.size)
    if count * phases**2 > _MOST_STORED_COUNTS:
        raise ValueError(
            f'`paths="metropolis"` would keep {count} paths of {phases} phases in memory. '
            'Use paths="exact", which keeps none.'
        )
    return PathStorage(count, steps)


@partial(program, static="storage")
def _compiled_init(
    key: PRNGKeyArray,
    prior: CompletePrior,
    rows: Rows,
    initial: Law | None,
    storage: PathStorage | None,
) -> GibbsState:
    _, u = uniforms(raw_keys(key), noise_shape(prior.phases), prior.nu.dtype)
    return initial_state(u, prior, rows, initial, storage)


@program
def _compiled_step(
    key: PRNGKeyArray, state: GibbsState, data: SweepData, prior: CompletePrior
) -> GibbsState:
    state, data, prior = inputs.without_derivative((state, data, prior), "`gibbs_step`")
    return on_any_platform(sweep, raw_keys(key), state, data, prior)
