"""What a fitter returns."""

import math
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs import is_traced, on_host, require_concrete
from .information import standard_error
from .observations import Observations, host_columns


class Fit(eqx.Module):
    """A fitted distribution, and how it was found. It prints as a short report.

    Attributes:
        distribution: The fitted law.
        log_likelihood: Its log-likelihood on the data.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
        steps: The number of steps taken on the whole data, after any search for a start.
        history: The log-likelihood before the first of those steps, and after each.
        parameters: The number of parameters that AIC and BIC count. For one variable that is at
            most 2p - 1, and one for an atom: no more can be identified.
        structure: The structure that `fit` chose or was told, and otherwise "given".
        comparison: If several orders were tried, (phases, log-likelihood, AIC, BIC) for each.
    """

    distribution: Any
    log_likelihood: float
    converged: bool
    steps: int
    history: Float[Array, " steps+1"]
    parameters: int
    structure: str = eqx.field(static=True)
    comparison: tuple[tuple[int, float, float, float], ...]
    _data: Observations
    _ties: tuple[int, ...] = eqx.field(static=True)
    _note: str = eqx.field(static=True)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `parameters` - 2 `log_likelihood`. Lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, with the sum of the weights as the sample size. Lower is better."""
        log = jnp.log if is_traced(self._data) else math.log
        return self.parameters * log(self._size) - 2 * self.log_likelihood

    def standard_error(self, functional: Callable[[Any], Any]) -> Array:
        """The standard error of `functional(distribution)`, by the delta method.

        It comes from the observed information. Directions in which the law does not change are
        left out, and rates at zero count as known. A functional that does change in such a
        direction, as a single rate of an overparameterised model does, gets infinity.

        Args:
            functional: A differentiable function from a distribution to an array.

        Example:
            >>> fit = ph.fit_em([1.0, 2.0, 3.0, 6.0], ph.exponential(1.0))
            >>> print(f"{fit.standard_error(lambda claims: claims.mean()):.2f}")
            1.50
        """
        require_concrete(fit=self)
        if not self.converged:
            warnings.warn(
                "This fit has not converged, so its standard errors are rough.", stacklevel=2
            )
        if caution := self._extrapolation():
            warnings.warn(f"{caution} Standard errors do not cover that part.", stacklevel=2)
        return standard_error(functional, self.distribution, self._data, self._ties)

    @property
    def _size(self) -> Any:
        return on_host(self._data.weights).sum()

    def __repr__(self) -> str:
        law = self.distribution
        if is_traced(self) or law.batch_shape:
            return super().__repr__()
        state = "converged after" if self.converged else "NOT converged after"
        lines = [
            f"Fit of a {type(law).__name__} to {self._size:.8g} observations",
            f"  phases          {law.phases} ({self.structure})",
            f"  log-likelihood  {self.log_likelihood:.3f}, {state} {self.steps} steps",
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f} ({self.parameters} parameters)",
            f"  mean            {', '.join(f'{mean:.6g}' for mean in law.mean().ravel())}",
        ]
        if law.atom > 0:
            lines.append(f"  atom at zero    {law.atom:.6g}")
        if self.comparison:
            lines += ["", f"  {'phases':>6}{'log-likelihood':>18}{'AIC':>14}{'BIC':>14}"]
        for phases, value, aic, bic in self.comparison:
            mark = "  <- chosen" if phases == law.phases else ""
            lines.append(f"  {phases:>6}{value:>18.3f}{aic:>14.2f}{bic:>14.2f}{mark}")
        notes = " ".join(filter(None, [self._note, self._extrapolation()]))
        return "\n".join([*lines, *(f"  {line}" for line in textwrap.wrap(notes, 88))])

    def _extrapolation(self) -> str:
        """A caution, if the data could have shown only a small part of the fitted law."""
        if self._data.left_truncation is None and self._data.right_truncation is None:
            return ""
        _, _, left, right, _ = host_columns(self._data)
        above = self.distribution.sf([left.min() if left.all() else -1, right.max()])
        if (share := above[0] - above[1]) > 0.1:
            return ""
        return (
            f"Only {share:.2g} of this law lies within the truncation. The rest, and so its mean, "
            "is extrapolation."
        )
