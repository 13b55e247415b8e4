"""The prior of a modulated Poisson process.

The sampler's variables for s regimes are a matrix of *logs*: of the rates of arrivals on the
diagonal, and of the rates of switching off it.
"""

import math
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.inputs import (
    Numbers,
    as_float,
    as_phase_count,
    as_shape,
    require_concrete,
    require_positive,
    to_numpy,
)
from ..._fitting.arrivals.records import ArrivalData
from ..._fitting.arrivals.result import process_of
from ..._processes import ArrivalProcess
from ..driver import key_words

# Two deviations of this are a factor of 20 either way.
_RATE_SPREAD = 1.5


class ArrivalPrior(eqx.Module):
    """Independent log-normal laws for the rates of a modulated Poisson process.

    All regimes have the same prior. What is `None` is set from the data, so that nothing depends on
    the unit of time. By default a regime may last from one gap or period to all n of them.

    Args:
        rate: The median of a regime's rate of arrivals. By default the data's mean rate.
        switching: The median rate of leaving a regime, which is shared equally among the others. By
            default sqrt(n) over the data's whole duration.
        rate_spread: The standard deviation of the logarithm of a rate of arrivals.
        switching_spread: That of a rate of switching. By default log(n) / 4, and at least 1.

    Example:
        >>> prior = ph.ArrivalPrior(rate=10.0, switching=0.1, switching_spread=1.0)
        >>> prior.sample(jax.random.key(0), states=2, shape=100).batch_shape
        (100,)
    """

    rate: float | None = eqx.field(static=True)
    switching: float | None = eqx.field(static=True)
    rate_spread: float = eqx.field(static=True)
    switching_spread: float | None = eqx.field(static=True)

    def __init__(
        self,
        rate: Numbers | None = None,
        switching: Numbers | None = None,
        rate_spread: Numbers = _RATE_SPREAD,
        switching_spread: Numbers | None = None,
    ):
        self.rate = None if rate is None else _positive(rate, "rate")
        self.switching = None if switching is None else _positive(switching, "switching")
        self.rate_spread = _positive(rate_spread, "rate_spread")
        self.switching_spread = (
            None if switching_spread is None else _positive(switching_spread, "switching_spread")
        )

    def sample(
        self, key: PRNGKeyArray, states: int, shape: int | tuple[int, ...] = ()
    ) -> ArrivalProcess:
        """A batch of this `shape` from the prior, with regimes in rising order of their rates."""
        require_concrete(key=key)
        means, spreads = self._moments(as_phase_count(states, "states"), unit=1.0)
        noise = np.random.default_rng(key_words(key)).normal(size=as_shape(shape) + means.shape)
        return process_of(tables_of(in_order(means + spreads * noise)), as_float(0.0, "").dtype)

    def _completed(self, data: ArrivalData) -> "ArrivalPrior":
        duration = data.size * data.unit
        arrivals = max(data.record.arrivals().sum(dtype=float), 0.5)
        return replace(
            self,
            rate=self.rate or arrivals / duration,
            switching=self.switching or math.sqrt(data.size) / duration,
            switching_spread=self.switching_spread or max(math.log(data.size) / 4, 1),
        )

    def _moments(self, states: int, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each of the logs, in a `unit` of time."""
        if self.rate is None or self.switching is None or self.switching_spread is None:
            raise ValueError(
                "This prior takes `rate`, `switching` or `switching_spread` from data. Give all "
                "three, or use the `prior` of a posterior."
            )
        is_rate = np.eye(states, dtype=bool)
        medians = np.where(is_rate, self.rate, self.switching / max(states - 1, 1))
        return np.log(medians * unit), np.where(is_rate, self.rate_spread, self.switching_spread)


def tables_of(logs: np.ndarray) -> np.ndarray:
    """The tables of some matrices of logs."""
    is_rate = np.eye(logs.shape[-1], dtype=bool)
    rates = np.exp(logs)
    return np.stack([np.where(is_rate, 0, rates), np.where(is_rate, rates, 0)], axis=-3)


def in_order(logs: np.ndarray) -> np.ndarray:
    """The same processes, with the regimes in rising order of their rates."""
    order = np.argsort(np.diagonal(logs, 0, -2, -1), axis=-1)
    rows = np.take_along_axis(logs, order[..., None], axis=-2)
    return np.take_along_axis(rows, order[..., None, :], axis=-1)


def _positive(value: Numbers, name: str) -> float:
    require_concrete(**{name: value})
    number = to_numpy(value, name)
    if number.ndim:
        raise ValueError(f"`{name}` has shape {number.shape}, but one number serves all regimes.")
    require_positive(as_float(number, name), name)
    return float(number)
