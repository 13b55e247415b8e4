"""Where a Markov chain starts: at a random law, near the best fit, or at the user's law."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Numbers, numpy_if_concrete, require
from .._data import Observations, Rows
from .._distributions import PhaseType
from .._distributions.arguments import promoted
from .._distributions.clocks.clock import Clock
from .._distributions.clocks.clock_types import Growth
from .._expm import Chain
from .._fitting import fit
from .data import geometric_mean, weighted_mean
from .laws import Law, checked_law, law_of, tail_of
from .priors import CompletePrior, HyperPrior, Prior
from .priors.clock import ClockPrior
from .priors.conjugate import chain_of
from .priors.defaults import free_entries

# A random start leaves a phase along the canonical chain, and by all other free rates together at
# most so often as that. Every start weight lies this much above a uniform number, so none is tiny.
_OTHER_RATES = 0.25
_SMALLEST_WEIGHT = 0.1
# The most by which the logarithms of a random clock's unit and power differ from the medians.
# The time of a large value is the more sensitive to the power.
_LARGEST_OFFSETS = (1, 0.3)
# On an exponential clock the largest value starts at most so many units out, at a time of e^4.
_LARGEST_EXPONENT = 4


class _Noise(NamedTuple):
    """The uniform numbers of one start, or of a batch of starts, by what they perturb."""

    rates: Float[Array | np.ndarray, "*chains p p"]
    clock: Float[Array | np.ndarray, "*chains 2"]
    start_weights: Float[Array | np.ndarray, "*chains p+1"]
    mean_stays: Float[Array | np.ndarray, "*chains p"]

    @classmethod
    def of(cls, u: Float[Array | np.ndarray, "*chains p+3 p+1"]) -> "_Noise":
        """From an array of `noise_shape`, whose last three rows serve the last three fields."""
        return cls(u[..., :-3, :-1], u[..., -3, :2], u[..., -2, :], u[..., -1, :-1])


def noise_shape(phases: int) -> tuple[int, int]:
    """The shape of the array of uniform numbers from which one start is made."""
    return phases + 3, phases + 1


def random_start(u: Float[Array, "p+3 p+1"], prior: CompletePrior, rows: Rows) -> Law:
    """A law near the canonical form whose phases span the scales of the data, from uniform `u`.

    The paper starts from the prior, but a Markov chain then takes thousands of sweeps to find a
    slow phase for the tail, or to line its phases up.
    """
    noise = _Noise.of(u)
    phases = prior.phases
    clock = None if prior.clock is None else _random_clock(noise.clock, prior.clock, rows)
    longest, shortest = _mean_stay_range(rows, clock, phases)

    # The mean stays fall geometrically along the chain, each within a factor of 2. A chain that
    # can start in only one phase must have its fast phases first.
    along = np.linspace(0, 1, phases, dtype=u.dtype)
    quickness = jnp.where((prior.beta > 0).sum() > 1, along, 1 - along)
    mean_stays = longest ** (1 - quickness) * shortest**quickness * 2 ** (2 * noise.mean_stays - 1)

    canonical = np.eye(phases, k=1, dtype=u.dtype)
    canonical[-1, -1] = 1
    is_free = (prior.nu > 0).astype(u.dtype)
    others = _OTHER_RATES * noise.rates / is_free.sum(1, keepdims=True)
    shares = is_free * (canonical + others)
    rates = shares / (shares.sum(1) * mean_stays)[:, None]
    start_weights = jnp.where(prior.start_shapes > 0, noise.start_weights + _SMALLEST_WEIGHT, 0)
    return law_of(chain_of(start_weights, rates), clock)


def _random_clock(u: Float[Array | np.ndarray, " 2"], prior: ClockPrior, rows: Rows) -> Clock:
    """A clock near the medians of its prior, which does not race through the data."""
    offsets = jnp.minimum(prior.deviations, np.array(_LARGEST_OFFSETS, u.dtype)) * (2 * u - 1)
    if prior.type.growth is Growth.EXPONENTIAL:
        smallest_unit = rows.largest_bound.max() / _LARGEST_EXPONENT
        offsets = offsets.at[0].max(jnp.log(smallest_unit / prior.medians[0]))
    return prior.clock_at(jnp.where(prior.is_free, offsets, 0))


def _mean_stay_range(
    rows: Rows, clock: Clock | None, phases: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean stays in the slowest and the fastest phase: variance / mean, and geometric mean / p.

    For Erlang data both are the length of one stage. A value counts from its truncation point.
    """
    bounds = jnp.stack([jnp.maximum(rows.left, 0), rows.midpoints])
    entries, exits = bounds if clock is None else clock.time(bounds)
    sizes = exits - entries
    mean = weighted_mean(rows, sizes)
    mean = jnp.where(mean > 0, mean, 1)
    # No law of p phases has a squared coefficient of variation below 1 / p.
    squared_variation = jnp.maximum(weighted_mean(rows, (sizes / mean - 1) ** 2), 1 / phases)
    return mean * squared_variation, mean * (geometric_mean(rows, sizes / mean) / phases)


def near_fit(
    u: Float[np.ndarray, "chains p+3 p+1"],
    prior: Prior | HyperPrior,
    data: Observations | Numbers,
    size: float,
    progress: bool,
) -> Law | None:
    """For each Markov chain, the best fit with about one of `size` observations on each free entry.

    The local maxima of a large sample are hundreds of units apart, and no Markov chain crosses
    between them. It is `None` where there is no fit, as for a prior with a pattern of its own.
    """
    shapes = jax.device_get(prior._as_complete())
    phases = shapes.phases
    can_start, is_free = free_entries(prior.structure, phases)
    if (can_start != (shapes.beta > 0)).any() or (is_free != (shapes.nu > 0)).any():
        return None
    structure = None if prior.structure == "general" else prior.structure
    try:
        with warnings.catch_warnings(action="ignore"):
            found = fit(data, phases, tail=prior.tail, structure=structure, progress=progress)
    except ValueError:  # The likelihood has no maximum.
        return None
    law = jax.device_get(found.distribution)
    base = law._base
    noise = _Noise.of(u)

    # Phases that the fit dropped come back unvisited, at the end of the chain that allows it.
    dropped = phases - law.phases
    padding = (dropped, 0) if structure == "canonical" else (0, dropped)
    total_rates = np.pad(-np.diagonal(base.T), padding, "maximum")[:, None]
    rates = np.where(np.eye(law.phases, dtype=bool), np.diag(base.exit_rates), base.T)
    shares = np.pad(rates, padding) / total_rates + is_free * noise.rates / size
    rates = shares * (total_rates / shares.sum(-1, keepdims=True))
    T = np.where(np.eye(phases, dtype=bool), -total_rates, rates)

    start_weights = np.append(np.pad(base.pi, padding), base.atom) + noise.start_weights / size
    start_weights *= np.append(can_start, shapes.atom > 0)
    pi = start_weights[:, :-1] / start_weights.sum(1, keepdims=True)
    return law._with_base(PhaseType(pi, T))._broadcasted()


def checked_start(initial: object, prior: CompletePrior, chains: tuple[int, ...]) -> Law:
    """`initial`, which must be one model or one for each chain, and possible under the prior."""
    initial = checked_law(initial, "initial")
    phases = prior.phases
    tail = tail_of(initial)
    if tail != prior.tail:
        raise ValueError(
            f"`initial` has the tail {tail!r}, but the sampler has {prior.tail!r}. Pass "
            f"`tail={tail!r}`, or start from a fit with the sampler's tail."
        )
    if initial.phases != phases or initial.batch_shape not in ((), chains):
        raise ValueError(
            f"`initial` has {initial.phases} phases and batch shape {initial.batch_shape}, "
            f"but it must have {phases} phases, and be one model or one for each chain."
        )
    initial = promoted(initial, prior.beta.dtype)
    chain, beta, nu = numpy_if_concrete((initial._base._chain, prior.beta, prior.nu))
    xp = chain.starts.__array_namespace__()
    batch = (None,) * len(initial.batch_shape)
    demand = "the prior fixes it at zero. Start from a model with the structure of the prior"
    pi = require((chain.pi == 0) | (beta[batch] > 0), chain.pi, "initial.pi", demand)
    rates = xp.where(np.eye(phases, dtype=bool)[batch], chain.exits[..., None], chain.jumps)
    name = "initial.T, with exit rates on the diagonal"
    rates = require((rates == 0) | (nu[batch] > 0), rates, name, demand)
    # Under tracing a failed check gives NaN, which is passed on in this way.
    chain = Chain(chain.starts + 0 * pi.sum(), chain.jumps + 0 * rates, chain.exits)
    return initial._with_base(PhaseType._from_chain(chain))
