"""`gibbs`, and the `Posterior` that it returns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data.rows import gathered
from .._inputs import Numbers
from .._warnings import warn
from . import report, tuning
from .chains import Chains, joined, mesh_of, no_draws, run
from .clock import Law, base_of
from .likelihood import MOST_PATHS, is_truncated, read, sample_of
from .priors import HyperPrior, Prior, completed
from .start import checked_start, near_fit
from .summary import FEWEST_DRAWS, Summary, summarize, table
from .sweep import GibbsState, first_state, phases_for_gibbs, room_for_paths

_MOST_BYTES = 2**31
# With fewer draws a chain, R-hat is large by chance.
_FEWEST_TO_WARN = 250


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
    _accepted: Float[Array, "chains draws"]
    _chains: Chains

    @property
    def acceptance_rate(self) -> Float[Array, " chains"]:
        """The share of proposed paths that each chain accepted. It is 1 for exact paths."""
        return self._accepted.mean(1)

    @property
    def thin(self) -> int | None:
        """One sweep in so many is kept. It is `None` if Ctrl-C came before that was chosen."""
        return self._chains.thin

    def extend(
        self, draws: int, *, devices: Sequence[Any] | None = None, progress: bool = True
    ) -> "Posterior":
        """This run with `draws` more in each chain, just as one longer run would have given."""
        _inputs.require_concrete(posterior=self)
        mesh = mesh_of(devices, len(self._accepted))
        chains, new = run(self._chains, self.prior, _inputs.whole(draws, "draws"), mesh, progress)
        both = jax.device_put(joined([gathered((self.draws, self._accepted)), new]))
        return Posterior(both[0], self.prior, both[1], chains)

    def to_arviz(self, **functionals: Numbers | bool) -> Any:
        """The draws as an `InferenceData` of ArviZ 0.x, or a `DataTree` of ArviZ 1.x.

        Its posterior holds `pi`, `T`, the survival function `sf` at the points `x` of the report,
        a clock's `unit`, `power` and `tail_index`, and any `functionals`, of shape (chains, draws,
        ...). Diagnose those, not `pi` and `T`.

        `log_likelihood=True` adds the group that `az.loo` and `az.compare` need, with a column for
        each observation. An array under that name is a functional like any other.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "`to_arviz` needs ArviZ. Install it with `pip install arviz`, or with phjax's "
                "`arviz` extra: `pip install '.[arviz]'` in its checkout."
            ) from error
        is_flag = isinstance(functionals.get("log_likelihood"), bool | np.bool_)
        log_likelihood = is_flag and functionals.pop("log_likelihood")
        dims = {"pi": ["phase"], "T": ["phase", "to_phase"], "sf": ["x"]}
        for name, values in functionals.items():
            if name in ("chain", "draw", "x", "phase", "to_phase"):
                raise ValueError(f"`{name}` is the name of an axis. Give the values another name.")
            if np.shape(values)[:2] != self.draws.batch_shape:
                raise ValueError(
                    f"`{name}` has shape {np.shape(values)}, but it must begin with "
                    f"{self.draws.batch_shape}. Compute it from `posterior.draws`."
                )
        x, sf = report.survival(self.draws, self._chains.rows)
        base, clock = base_of(self.draws), ("unit", "power", "tail_index") * bool(self.prior.tail)
        variables = {"pi": base.pi, "T": base.T, "sf": sf}
        variables |= {name: getattr(self.draws, name) for name in clock} | functionals
        groups: dict[str, Any] = {
            "posterior": {name: np.asarray(values) for name, values in variables.items()},
            "sample_stats": {"acceptance_rate": np.asarray(self._accepted)},
        }
        dims = {name: axes for name, axes in dims.items() if name not in functionals}
        if log_likelihood:
            groups["log_likelihood"], dims["data"] = {"data": self._pointwise()}, ["observation"]
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords={"x": x}, dims=dims)
        return arviz.from_dict(groups, coords={"x": x}, dims=dims)

    def _pointwise(self) -> np.ndarray:
        rows = gathered(self._chains.rows)
        if (size := rows.size * self._accepted.nbytes) > _MOST_BYTES:
            raise ValueError(
                f"`log_likelihood=True` needs a number for each of {rows.size:.0f} observations "
                f"under each draw, {size / 2**30:.1f} GiB in all. Call `phjax.log_likelihood("
                "posterior.draws[:, ::10], data, pointwise=True)`, or compare fits by their BIC."
            )
        return np.repeat(report.pointwise(self.draws, rows), rows.weights.astype(int), axis=-1)

    def _diagnosis(self) -> tuple[dict[str, np.ndarray], Summary, str | None]:
        values, run = report.monitored(self.draws, self._chains.rows), self._chains
        summary = summarize(np.stack(list(values.values()), -1), (0.025, 0.5, 0.975))
        complaint = report.complaint(summary, self.draws.batch_shape, run.thin or 1, run.warmup)
        return values, summary, complaint

    def __repr__(self) -> str:
        if _inputs.is_traced(self) or not isinstance(self._accepted, jax.Array | np.ndarray):
            return eqx.tree_pformat(self)
        (chains, draws), run = self.draws.batch_shape, self._chains
        thinned = f", thinned by {run.thin}" if (run.thin or 1) > 1 else ""
        tail = f" with the tail {self.prior.tail!r}" if self.prior.tail else ""
        lines = [
            f"Posterior of {self.draws.phases} phases{tail} under a {type(self.prior).__name__}: "
            f"{chains} chains of {draws} draws{thinned}, after {run.warmup} sweeps of warm-up"
        ]
        if run.states._paths is not None:
            lines.append(
                f"Metropolis paths, acceptance rate {np.asarray(self._accepted).mean():.2f}"
            )
        if draws < FEWEST_DRAWS:
            return "\n".join([*lines, "Too few draws to diagnose. Call `extend`."])
        values, summary, complaint = self._diagnosis()
        lines.append(table(summary, list(values)))
        if "tail index" in values:
            lines.append(
                f"The mean is infinite in {np.mean(values['tail index'] <= 1):.1%} of the draws."
            )
        elif self.prior.tail:
            lines.append("The tail index is infinite on this clock, so every moment is finite.")
        if is_truncated(run.rows):
            _, left, right = report.checkpoints(run.rows)
            lines.append(
                f"sf is given {max(left, 0):.4g} < X <= {right:.4g}. The data cannot tell how much "
                "of the law lies outside."
            )
        return "\n".join([*lines, f"Warning: {complaint}"] if complaint else lines)


def gibbs(
    key: PRNGKeyArray,
    data: Any,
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
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of a phase-type distribution, after Bladt, Gonzalez and Lauritzen.

    Each sweep draws the hidden path behind every observation, and then new rates given the paths.
    Hamiltonian moves with the paths integrated out speed that up, and take its place for truncated
    or large data. The chains run side by side. There is a warning if they have not converged,
    and Ctrl-C returns the draws so far.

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

    Example:
        >>> losses = [0.3, 0.7, 1.1, 2.5, 0.9]
        >>> posterior = ph.gibbs(jax.random.key(0), losses, phases=2)
        >>> posterior.draws.sf([1.0, 2.0, 3.0]).shape
        (4, 1000, 3)
    """
    _inputs.require_concrete(key=key, data=data, prior=prior, initial=initial)
    draws, chains = _inputs.whole(draws, "draws"), _inputs.whole(chains, "chains")
    warmup = _inputs.whole(warmup, "warmup", least=0)
    thin = 1 if thin is None and warmup < tuning.SHORTEST_WARMUP else thin
    thin = None if thin is None else _inputs.whole(thin, "thin")
    mesh_of(devices, chains)
    rows = read(data, counts=True)
    _inputs.warn_if_float32(dtype := rows.weights.dtype)
    prior = completed(prior, phases := phases_for_gibbs(phases), rows, tail)
    room = room_for_paths(paths, metropolis_steps, rows, phases)
    rng = np.random.default_rng(_bits(key))
    seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
    u = rng.random((chains, phases + 3, phases + 1)).astype(dtype)
    if initial is None and warmup and rows.size > MOST_PATHS:
        initial = near_fit(u, prior, data, rows.size, progress)
    initial = None if initial is None else checked_start(initial, prior, (chains,))
    states = _first_states(u, prior, sample_of(rows, room is not None).few, initial, room)
    annealed = tuning.settling(warmup) if initial is None else 0
    none, start = no_draws(states), Chains(seeds, states, rows, 0, warmup, thin, annealed)
    posterior = Posterior(none[0], prior, none[1], start)
    posterior = posterior.extend(draws, devices=devices, progress=progress)
    judged = (
        warmup >= tuning.SHORTEST_WARMUP
        and posterior.draws.batch_shape[1] == draws >= _FEWEST_TO_WARN
    )
    if judged and (complaint := posterior._diagnosis()[2]):
        warn(f"In `gibbs`, {complaint}")
    return posterior


def _bits(key: PRNGKeyArray) -> np.ndarray:
    """What one key consists of. Drawing from it would compile a program."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        return gathered(key)
    if not (isinstance(key, jax.Array) and key.dtype.name.startswith("key") and key.ndim == 0):
        raise ValueError(f"`key` is {key!r}, but it must be one key, such as jax.random.key(0).")
    return gathered(jax.random.key_data(key))


@partial(jax.jit, static_argnames="room")
def _first_states(u: Array, prior: Any, rows: Any, initial: Any, room: Any) -> GibbsState:
    axis = 0 if initial is not None and initial.batch_shape else None
    return jax.vmap(lambda u, one: first_state(u, prior, rows, one, room), (0, axis))(u, initial)
