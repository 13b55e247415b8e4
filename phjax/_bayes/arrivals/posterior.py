"""`ArrivalPosterior`, the result of `gibbs_arrivals`."""

import equinox as eqx
import jax
import numpy as np

from ..._core.inputs import is_traced
from ..._fitting.arrivals.result import table_of_process
from ..._processes import ArrivalProcess
from ..report import PRINTED_LEVELS, longer_warmup, shortfall
from ..summary import FEWEST_DRAWS, Summary, summarize, table
from .prior import ArrivalPrior


class ArrivalPosterior(eqx.Module):
    """The result of `gibbs_arrivals`.

    It prints as a report on the rate and the mean stay of each regime, with a warning if the chains
    disagree.

    Attributes:
        draws: An `ArrivalProcess` of batch shape (chains, draws), with the regimes in rising order
            of their rates. Those are the diagonal of `D1`, and they switch by its `generator`.
        prior: The prior, as completed from the data.
        thin: One sweep in so many was kept.
    """

    draws: ArrivalProcess
    prior: ArrivalPrior
    thin: int = eqx.field(static=True)
    _warmup: int = eqx.field(static=True)

    def _summary(self) -> tuple[list[str], Summary]:
        """The names of the monitored quantities, and their summary."""
        switching, arriving = np.moveaxis(table_of_process(self.draws).sum(-1), 2, 0)
        regimes = range(self.draws.states)
        values = {f"rate[{i}]": arriving[..., i] for i in regimes}
        if len(regimes) > 1:
            values |= {f"mean stay[{i}]": 1 / switching[..., i] for i in regimes}
        return list(values), summarize(np.stack(list(values.values()), -1), PRINTED_LEVELS)

    def _warning(self) -> str | None:
        """What is wrong with the run, and what to do about it, or `None`."""
        if (found := shortfall(self._summary()[1], self.draws.batch_shape)) is None:
            return None
        finding, factor = found
        return (
            f"{finding}. Run again with `draws={factor * self.draws.batch_shape[1]}, "
            f"warmup={longer_warmup(self._warmup, factor)}`. If that fails, use fewer states."
        )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.draws.D0, jax.Array | np.ndarray):
            return eqx.tree_pformat(self)
        chains, draws = self.draws.batch_shape
        thinned = f", thinned by {self.thin}" if self.thin > 1 else ""
        lines = [
            f"Posterior of {self.draws.states} regimes: {chains} chains of {draws} draws{thinned}, "
            f"after {self._warmup} sweeps of warm-up"
        ]
        if draws < FEWEST_DRAWS:
            return f"{lines[0]}\nToo few draws to diagnose."
        names, summary = self._summary()
        lines.append(table(summary, names))
        if warning := self._warning():
            lines.append(f"Warning: {warning}")
        return "\n".join(lines)
