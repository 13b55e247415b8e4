"""`Posterior`, the result of `gibbs`."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core import inputs
from .._core.inputs import Numbers
from .._core.sharding import gathered
from . import report
from .bursts import Trace, concatenated
from .laws import Law
from .priors import HyperPrior, Prior
from .runs import SamplerRun, advance, mesh_of
from .summary import FEWEST_DRAWS

# The most bytes of pointwise log-likelihoods that `to_arviz` will allocate.
_MOST_BYTES = 2**31
# The axes of the arrays that ArviZ is given.
_AXES = ("chain", "draw", "x", "phase", "to_phase")
# What it is given of a clock.
_CLOCK_VARIABLES = ("unit", "power", "tail_index")


class Posterior(eqx.Module):
    """The result of `gibbs`.

    It prints as a report on the survival function at some quantiles of the data, with a warning
    if the chains disagree. Phases have no fixed labels, so single rates mean little.

    Attributes:
        draws: A `PhaseType`, or with a `tail` an `InhomogeneousPhaseType`, of batch shape
            (chains, draws).
        prior: The prior, as completed.
    """

    draws: Law
    prior: Prior | HyperPrior
    _acceptance_rates: Float[Array, "chains draws"]
    _run: SamplerRun

    @property
    def acceptance_rate(self) -> Float[Array, " chains"]:
        """The share of proposed paths that each chain accepted. It is 1 for exact paths."""
        return self._acceptance_rates.mean(1)

    @property
    def thin(self) -> int | None:
        """One sweep in so many is kept. It is `None` if Ctrl-C came before that was chosen."""
        return self._run.thin

    def extend(
        self, draws: int, *, devices: Sequence[jax.Device] | None = None, progress: bool = True
    ) -> "Posterior":
        """This posterior with `draws` more in each chain, just as one longer run would give."""
        inputs.require_concrete(posterior=self)
        mesh = mesh_of(devices, len(self._acceptance_rates))
        draws = inputs.as_whole_number(draws, "draws")
        run, new = advance(self._run, self.prior._as_complete(), draws, mesh, progress)
        old = gathered(Trace(self.draws, self._acceptance_rates))
        trace = jax.device_put(concatenated([old, new]))
        return Posterior(trace.draws, self.prior, trace.acceptance_rates, run)

    def to_arviz(self, **functionals: Numbers | bool) -> Any:
        """The draws as an `InferenceData` of ArviZ 0.x, or a `DataTree` of ArviZ 1.x.

        Its posterior holds `pi`, `T`, the survival function `sf` at the points `x` of the report,
        a clock's `unit`, `power` and `tail_index`, and any `functionals`, of shape (chains, draws,
        ...). Diagnose those, not `pi` and `T`.

        `log_likelihood=True` adds the group that `az.loo` and `az.compare` need, with a column for
        each observation. An array under that name is a functional like any other.
        """
        arviz = _arviz()
        is_flag = isinstance(functionals.get("log_likelihood"), bool | np.bool_)
        wants_likelihood = is_flag and functionals.pop("log_likelihood")
        for name, values in functionals.items():
            self._require_functional(name, values)
        x, sf = report.survival(self.draws, self._run.rows)
        variables = {"pi": self.draws._base.pi, "T": self.draws._base.T, "sf": sf}
        if self.prior.tail:
            variables |= {name: getattr(self.draws, name) for name in _CLOCK_VARIABLES}
        variables |= functionals
        groups = {
            "posterior": {name: np.asarray(values) for name, values in variables.items()},
            "sample_stats": {"acceptance_rate": np.asarray(self._acceptance_rates)},
        }
        dims = {"pi": ["phase"], "T": ["phase", "to_phase"], "sf": ["x"]}
        dims = {name: axes for name, axes in dims.items() if name not in functionals}
        if wants_likelihood:
            groups["log_likelihood"] = {"data": self._pointwise_log_likelihood()}
            dims["data"] = ["observation"]
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords={"x": x}, dims=dims)
        return arviz.from_dict(groups, coords={"x": x}, dims=dims)

    def _require_functional(self, name: str, values: Numbers) -> None:
        """Raise unless `values` has an entry for each draw, and a `name` that ArviZ can take."""
        if name in _AXES:
            raise ValueError(f"`{name}` is the name of an axis. Give the values another name.")
        if np.shape(values)[:2] != self.draws.batch_shape:
            raise ValueError(
                f"`{name}` has shape {np.shape(values)}, but it must begin with "
                f"{self.draws.batch_shape}. Compute it from `posterior.draws`."
            )

    def _pointwise_log_likelihood(self) -> Float[np.ndarray, "chains draws observations"]:
        """The log-likelihood of each observation under each draw. A row of weight 3 gives three."""
        rows = gathered(self._run.rows)
        size = rows.size * self._acceptance_rates.nbytes
        if size > _MOST_BYTES:
            raise ValueError(
                f"`log_likelihood=True` needs a number for each of {rows.size:.0f} observations "
                f"under each draw, {size / 2**30:.1f} GiB in all. Call `phjax.log_likelihood("
                "posterior.draws[:, ::10], data, pointwise=True)`, or compare fits by their BIC."
            )
        of_rows = report.pointwise_log_likelihood(self.draws, rows)
        return np.repeat(of_rows, rows.weights.astype(int), axis=-1)

    def __repr__(self) -> str:
        holds_arrays = isinstance(self._acceptance_rates, jax.Array | np.ndarray)
        if inputs.is_traced(self) or not holds_arrays:
            return eqx.tree_pformat(self)
        chains, draws = self.draws.batch_shape
        run = self._run
        thin = run.thin or 1
        thinned = f", thinned by {thin}" if thin > 1 else ""
        tail = f" with the tail {self.prior.tail!r}" if self.prior.tail else ""
        lines = [
            f"Posterior of {self.draws.phases} phases{tail} under a {type(self.prior).__name__}: "
            f"{chains} chains of {draws} draws{thinned}, after {run.warmup} sweeps of warm-up"
        ]
        if run.states._paths is not None:
            rate = np.asarray(self._acceptance_rates).mean()
            lines.append(f"Metropolis paths, acceptance rate {rate:.2f}")
        if draws < FEWEST_DRAWS:
            lines.append("Too few draws to diagnose. Call `extend`.")
        else:
            lines.extend(report.text(self.draws, run.rows, thin, run.warmup))
        return "\n".join(lines)


def _arviz() -> ModuleType:
    """ArviZ, which is optional, and imported on first use."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ. Install it with `pip install arviz`, or with phjax's "
            "`arviz` extra: `pip install '.[arviz]'` in its checkout."
        ) from error
    return arviz
