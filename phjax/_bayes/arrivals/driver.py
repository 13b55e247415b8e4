"""`gibbs_arrivals`: check the arguments, start, tune and run the chains, and judge the result."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core import inputs
from ..._core.inputs import Numbers
from ..._core.platform import device_for
from ..._core.progress import progress_bar
from ..._core.warnings import warn
from ..._data import Counts
from ..._fitting.arrivals.objective import rates_table
from ..._fitting.arrivals.records import ArrivalData
from ..._fitting.arrivals.result import process_of
from ..._fitting.arrivals.search import ArrivalSearch, is_spike
from ..driver import FEWEST_TO_WARN, key_words
from .posterior import ArrivalPosterior
from .prior import ArrivalPrior, in_order, tables_of
from .proposal import StudentMixture
from .sweep import Position, Target, Tuning, sweep

# The step is tuned until trajectories are accepted this often. It starts at the first and stays
# below the second, beyond which leapfrog is unstable.
_ACCEPTANCE = 0.8
_STEPS = (0.5, 1.6)
# The shares of the warm-up after which the covariance is estimated anew, and the mixture.
_COVARIANCE_AFTER = (0.1, 0.25, 0.5)
_MIXTURE_AFTER = (0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
# The rate of accepted jumps is an average over about so many sweeps.
_RECENT = 20
# The earlier covariance counts as so many draws for each variable.
_MEMORY = 2
# The chains go on until one kept draw in so many is effective, or one sweep in so many is kept.
_DRAWS_PER_EFFECTIVE = 5
_MOST_THINNING = 6
# A fit may put a rate at zero or infinity. A start holds it within so many deviations of the prior.
_START_SPREADS = 2.0


def gibbs_arrivals(
    key: PRNGKeyArray,
    data: Counts | Numbers,
    states: int,
    *,
    prior: ArrivalPrior | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    progress: bool = True,
) -> ArrivalPosterior:
    """Sample the posterior of a modulated Poisson process.

    The hidden regimes are integrated out, so counts of any size serve as well as gaps. The chains
    start around the best fit, and are thinned until a fifth of the draws are effective. There is a
    warning if they have not converged, and Ctrl-C returns the draws so far.

    Args:
        key: A random key.
        data: Successive gaps between arrivals, or `Counts`.
        states: The number of regimes.
        prior: By default `ArrivalPrior()`, which follows the data's unit of time.
        draws: How many draws each chain keeps.
        warmup: How many sweeps each chain discards first.
        chains: The number of chains.
        progress: Whether to show a progress bar on a terminal or in a notebook.

    Returns:
        An `ArrivalPosterior`, whose `draws` are one process of batch shape (chains, draws).

    Example:
        >>> posterior = ph.gibbs_arrivals(jax.random.key(0), [0.3, 0.1, 2.5, 0.2], states=1)
        >>> posterior.draws.rate.shape
        (4, 1000)
    """
    inputs.require_concrete(key=key)
    states = inputs.as_phase_count(states, "states")
    draws = inputs.as_whole_number(draws, "draws")
    chains = inputs.as_whole_number(chains, "chains")
    warmup = inputs.as_whole_number(warmup, "warmup", least=0)
    if not isinstance(prior, ArrivalPrior | None):
        raise ValueError(f"`prior` is a {type(prior).__name__}, but it must be an `ArrivalPrior`.")
    rng = np.random.default_rng(key_words(key))
    prepared = ArrivalData.of(data)
    prior = (prior or ArrivalPrior())._completed(prepared)

    sweeps: list[np.ndarray] = []
    thin = 1

    def result() -> ArrivalPosterior:
        kept = sweeps[thin - 1 :: thin]
        logs = np.reshape(kept, (len(kept), chains, states, states)).swapaxes(0, 1)
        processes = process_of(tables_of(logs) / prepared.unit, prepared.record.values.dtype)
        return ArrivalPosterior(processes, prior, thin, warmup)

    with (
        device_for(chains * prepared.size * states**2, data),
        progress_bar(warmup + draws, "Gibbs sweeps", progress) as bar,
    ):
        target = Target(prepared, prior, states)
        run = _sweeps(rng, *_start(rng, prepared, target, chains), target, warmup)
        try:
            for _ in islice(run, warmup):
                bar.update()
            while True:
                for logs in islice(run, draws):
                    sweeps.append(logs)
                    bar.update()
                thin = len(sweeps) // draws
                if draws < FEWEST_TO_WARN or thin == _MOST_THINNING or _mixes(result()):
                    break
                bar.total += draws
        except KeyboardInterrupt:
            del sweeps[thin * draws :]
            done = len(sweeps) // thin
            warn(f"Interrupted after {done} of {draws} draws a chain. These are returned.")
            return result()
    posterior = result()
    if draws >= FEWEST_TO_WARN and (warning := posterior._warning()):
        warn(f"In `gibbs_arrivals`, {warning}")
    return posterior


def _mixes(posterior: ArrivalPosterior) -> bool:
    """Whether more thinning would gain little."""
    _, summary = posterior._summary()
    wanted = math.prod(posterior.draws.batch_shape) / _DRAWS_PER_EFFECTIVE
    return bool(np.min(np.asarray(summary.ess)) >= wanted) and not posterior._warning()


def _start(
    rng: np.random.Generator, data: ArrivalData, target: Target, chains: int
) -> tuple[Position, Tuning]:
    """Chains that are spread around a likely point, and the tuning that suits it roughly."""
    candidates = target.at(_centers(rng, data, target))
    best = np.argmax(target.log_density(candidates))
    if not np.isfinite(candidates.log_likelihood[best]):
        raise ValueError(
            "`data` have no likelihood that this precision can hold, where the chains start. Check "
            "them for a count that is far out of line, and that `prior` is in their unit of time."
        )
    center = candidates.logs[best]
    spreads = target.rough_spreads(center)
    spread = target.at(in_order(rng.normal(center, 2 * spreads, (chains, *center.shape))))
    is_possible = np.isfinite(spread.log_likelihood)[:, None, None]
    start = target.at(np.where(is_possible, spread.logs, center))
    return start, Tuning(_STEPS[0], np.diag(spreads.ravel()))


def _centers(rng: np.random.Generator, data: ArrivalData, target: Target) -> np.ndarray:
    """The logs of Poisson arrivals, and of the best fit with some or all held near the prior."""
    states = len(target.means)
    is_rate = np.eye(states, dtype=bool)
    arrivals = data.record.arrivals().sum(dtype=float)
    centers = [np.where(is_rate, np.log(max(arrivals, 0.5) / data.size), target.means)]
    if states > 1 and arrivals:
        best, *_ = ArrivalSearch(data, states, "modulated", rng, lambda _: None).finalists()
        if best.history and not is_spike(best, data):
            # No regime can show a rate below one event in the whole record.
            fitted = np.log(np.maximum(rates_table(best.point).sum(0), 0.5 / data.size))
            reach = _START_SPREADS * target.spreads
            held = fitted.clip(target.means - reach, target.means + reach)
            centers += [fitted, held, np.where(is_rate, fitted, held)]
    return in_order(np.array(centers))


def _sweeps(
    rng: np.random.Generator, chains: Position, tuned: Tuning, target: Target, warmup: int
) -> Iterator[np.ndarray]:
    """The logs after each sweep, without end. During the `warmup` the tuning follows them."""
    covariance_after = {int(share * warmup) for share in _COVARIANCE_AFTER}
    mixture_after = {int(share * warmup) for share in _MIXTURE_AFTER}
    history: list[np.ndarray] = []
    window = 0  # the sweeps under the present covariance
    for done in range(1, warmup + 1):
        chains, (trajectories, jumps) = sweep(rng, chains, target, tuned)
        history.append(chains.logs)
        window += 1
        if trajectories is not None:
            # Robbins and Monro (1951), "A stochastic approximation method".
            step = tuned.step * math.exp((trajectories - _ACCEPTANCE) / window**0.6)
            tuned = tuned._replace(step=min(step, _STEPS[1]))
        if jumps is not None:
            tuned = tuned._replace(jump_rate=tuned.jump_rate + (jumps - tuned.jump_rate) / _RECENT)
        if done in covariance_after:
            tuned = tuned._replace(factor=_covariance_factor(history[-window:], tuned.factor))
            window = 0
        if done in mixture_after:
            settled = np.reshape(history[warmup // 10 :], (-1, len(tuned.factor)))
            tuned = tuned._replace(mixture=StudentMixture.like(rng, settled))
        yield chains.logs
    while True:
        chains, _ = sweep(rng, chains, target, tuned)
        yield chains.logs


def _covariance_factor(window: list[np.ndarray], earlier: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the covariance within the chains, shrunk towards an `earlier` one."""
    settled = np.array(window[len(window) // 4 :])
    deviations = (settled - settled.mean(0)).reshape(-1, len(earlier))
    weight = _MEMORY * len(earlier)
    scatter = deviations.T @ deviations + weight * earlier @ earlier.T
    return np.linalg.cholesky(scatter / (len(deviations) + weight))
