"""`ArrivalFit`, the result of `fit_arrivals`."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from ..._core.inputs import is_traced, require_concrete
from ..._core.namespaces import EitherArray, namespace
from ..._core.warnings import warn
from ..._data import Counts
from ..._processes.arrivals import ArrivalProcess, ArrivalRates
from ..parameters.point import Point
from ..results.result import ROUGH_ERRORS, Comparison
from ..results.standard_errors import Neighbourhood, delta_method
from .objective import ArrivalObjective, point_of, rates_table
from .records import ArrivalData


class ArrivalFit(eqx.Module):
    """The result of `fit_arrivals`. It prints as a report.

    Attributes:
        process: The fitted `ArrivalProcess`.
        log_likelihood: Its log-likelihood.
        converged: Whether it is at a maximum.
        parameters: The number that the data can determine, which is the square of the states.
        structure: `"general"` or `"modulated"`.
        comparison: (states, log-likelihood, AIC, BIC) for each of several `states`.
    """

    process: ArrivalProcess
    log_likelihood: float = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    comparison: Comparison = eqx.field(static=True)
    _data: Counts | Array

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `parameters` - 2 `log_likelihood`. Lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `parameters` log n - 2 `log_likelihood`, for n gaps or periods."""
        return self.parameters * math.log(len(self._data)) - 2 * self.log_likelihood

    def standard_error(self, functional: Callable[[ArrivalProcess], ArrayLike]) -> Array:
        """The standard error of `functional(process)`, by the delta method.

        Rates at zero count as known. A functional that the data do not determine gets infinity, as
        a single rate of a general process does: many matrices describe the same arrivals.

        Example:
            >>> fit = ph.fit_arrivals(ph.Counts([5, 3, 4, 4]), states=1)
            >>> print(f"{fit.standard_error(lambda process: process.rate):.2f}")
            1.00
        """
        require_concrete(fit=self)
        if not self.converged:
            warn(ROUGH_ERRORS)
        data = ArrivalData.of(self._data)
        dtype = self.process._dtype
        local = _RatesNeighbourhood(data, table_of_process(self.process) * data.unit)
        errors = delta_method(lambda tables: functional(process_of(tables[0], dtype)), local)
        return jnp.asarray(errors / math.sqrt(data.size), dtype)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.process.D0, jax.Array | np.ndarray):
            return eqx.tree_pformat(self)
        kind = "counts" if isinstance(self._data, Counts) else "gaps"
        state = "converged" if self.converged else "NOT converged"
        quiet, arriving = table_of_process(self.process)
        leaving = (quiet + arriving * (1 - np.eye(len(quiet)))).sum(-1)
        stays = np.divide(1, leaving, out=np.full_like(leaving, np.inf), where=leaving > 0)
        lines = [
            f"Fit of an ArrivalProcess to {len(self._data)} {kind}",
            f"  states          {self.process.states} ({self.structure})",
            f"  log-likelihood  {self.log_likelihood:.3f}, {state}",
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f} ({self.parameters} parameters)",
            f"  rate            {float(self.process.rate):.6g}",
            f"  in each state   {', '.join(f'{rate:.4g}' for rate in arriving.sum(-1))}",
            f"  mean stays      {', '.join(f'{stay:.4g}' for stay in stays)}",
        ]
        if self.comparison:
            lines += ["", f"  {'states':>6}{'log-likelihood':>16}{'AIC':>12}{'BIC':>12}"]
        for states, value, aic, bic in self.comparison:
            mark = "  <- chosen" if states == self.process.states else ""
            lines.append(f"  {states:>6}{value:>16.3f}{aic:>12.2f}{bic:>12.2f}{mark}")
        return "\n".join(lines)


def process_of(tables: EitherArray, dtype: DTypeLike) -> ArrivalProcess:
    """The process of a valid table, or the batch of several."""
    xp = namespace(tables)
    quiet, arriving = xp.moveaxis(tables.astype(dtype), -3, 0)
    totals = quiet.sum(-1, keepdims=True) + arriving.sum(-1, keepdims=True)
    is_diagonal = xp.broadcast_to(np.eye(quiet.shape[-1], dtype=bool), quiet.shape)
    rates = ArrivalRates(xp.where(is_diagonal, -totals, quiet), arriving)
    return ArrivalProcess._of(jax.device_put(rates))


def table_of_process(process: ArrivalProcess) -> np.ndarray:
    """The table of a concrete process, or of each member of a batch, in float64."""
    quiet = np.asarray(process.D0, float) * (1 - np.eye(process.states))
    return np.stack([quiet, np.asarray(process.D1, float)], axis=-3)


class _RatesNeighbourhood(Neighbourhood):
    """That of a table in the unit of the record. A functional gets tables in that of the data."""

    def __init__(self, data: ArrivalData, table: np.ndarray):
        self._unit = data.unit
        objective = ArrivalObjective(data.forms(), max_rate=np.inf)
        super().__init__(objective, point_of(table), table.ravel() != 0)

    def _parameters(self, points: Point) -> list[tuple[np.ndarray]]:
        return [(table / self._unit,) for table in rates_table(points)]
