"""The usual ways to an arrival process: regimes, renewals, and several processes at once."""

import math
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.batching import over_batch
from ..._core.calls import evaluate
from ..._core.inputs import (
    Numbers,
    as_floats,
    as_phase_count,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
)
from ..._core.linear import kronecker_sum, with_diagonal
from ..._core.programs import program
from ..._distributions import PhaseType
from ..._distributions.arguments import broadcast_batches, require_distribution
from ..checks import checked_generator, per_regime
from .process import ArrivalProcess
from .rates import ArrivalRates, connected_states, require_irreducible


def modulated_poisson(generator: Numbers, rates: Numbers) -> ArrivalProcess:
    """Poisson arrivals whose rate follows a Markov chain of regimes.

    Args:
        generator: The rates of switching between s regimes, of shape (..., s, s). Rows sum to 0.
        rates: The rate of arrivals in each regime, of shape (..., s).

    Example:
        >>> seasons = ph.modulated_poisson([[-0.2, 0.2], [0.5, -0.5]], [1.5, 5.0])
        >>> print(f"{seasons.rate:.1f} {seasons.count_variance():.2f}")
        2.5 4.51
    """
    generator, rates = as_floats(generator=generator, rates=rates)
    generator = checked_generator(generator)
    rates = per_regime(require_nonnegative(rates, "rates"), "rates", generator.shape[-1])
    total = numpy_if_concrete(rates).sum(-1)
    require(total != 0, total, "sum(rates)", "some regime must bring arrivals. Give it a rate")
    process, is_connected = _modulated(
        *broadcast_batches(generator=(generator, 2), rates=(rates, 1))
    )
    require_irreducible(is_connected, "generator")
    return process


def superpose(*processes: ArrivalProcess | PhaseType) -> ArrivalProcess:
    """The arrivals of several independent processes together. Their batches broadcast.

    A `PhaseType` with no atom stands for its renewal process. A state of the result is a state of
    each, with that of the last process changing fastest.

    Example:
        >>> both = ph.superpose(ph.erlang(2, 2.0), ph.exponential(0.5))
        >>> print(f"{both.rate:.1f} {both.states}")
        1.5 2
    """
    if not processes:
        raise ValueError("`processes` is empty. Pass at least one process.")
    named = {f"processes[{k}]": process for k, process in enumerate(processes)}
    parts = {name: require_arrivals(process, name) for name, process in named.items()}
    as_phase_count(math.prod(part.states for part in parts.values()), "processes")
    return _superposed(broadcast_batches(**{name: (part, 0) for name, part in parts.items()}))


def require_arrivals(value: object, name: str) -> ArrivalProcess:
    """An `ArrivalProcess` as it is, or the renewal process of a `PhaseType` with no atom."""
    value = require_distribution(value, name, ArrivalProcess, PhaseType)
    if isinstance(value, ArrivalProcess):
        return value
    atom = numpy_if_concrete(value.atom)
    demand = f"arrivals come one at a time. `{name}.excess(0.0)` leaves out the gaps of zero"
    require(~(atom > 0), atom, f"{name}.atom", demand)
    return evaluate(_renewals, value)


def _renewals(law: PhaseType) -> ArrivalProcess:
    chain = law._chain
    arriving = nan_unless(jnp.outer(chain.exits, chain.pi), chain.atom == 0)
    return ArrivalProcess._of(ArrivalRates.of(chain.jumps, arriving))


@program
def _modulated(generator: Array, rates: Array) -> tuple[ArrivalProcess, Array]:
    is_connected = connected_states(generator)
    is_valid = is_connected.all(-1) & (rates.sum(-1) > 0) & ~jnp.isnan(generator.sum((-2, -1)))
    both = ArrivalRates.of(generator, with_diagonal(jnp.zeros_like(generator), rates))
    marked = ArrivalRates(*(nan_unless(D, is_valid[..., None, None]) for D in both))
    return ArrivalProcess._of(marked), is_connected


@program
def _superposed(processes: tuple[ArrivalProcess, ...]) -> ArrivalProcess:
    def of_members(*members: ArrivalProcess) -> ArrivalProcess:
        matrices = zip(*(member._rates for member in members), strict=True)
        return ArrivalProcess._of(ArrivalRates.of(*(reduce(kronecker_sum, D) for D in matrices)))

    return over_batch(of_members, processes[0].batch_shape, *processes)
