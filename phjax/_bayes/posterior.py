"""`gibbs`, and the `Posterior` that it returns."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data import Observations
from .._distributions import PhaseType
from .._inputs import Numbers
from .chains import Chains, key_of, mesh_of, run
from .priors import HyperPrior, Prior, completed
from .records import records_of, univariate
from .summary import FEWEST_DRAWS, summarize, table
from .sweep import GibbsState, checked_start, first_state, phases_for_gibbs, room_for_paths

_WORST_RHAT = 1.05
_LEVELS = (0.1, 0.5, 0.9, 0.99)


class Posterior(eqx.Module):
    """The result of `gibbs`.

    It prints as a report on the survival function at some quantiles of the data, with a warning
    if the chains disagree. Phases have no fixed labels, so single rates mean little.

    Attributes:
        draws: A `PhaseType` of batch shape (chains, draws).
        prior: The prior, as completed.
    """

    draws: PhaseType
    prior: Prior | HyperPrior
    _accepted: Float[Array, "chains draws"]
    _chains: Chains

    @property
    def acceptance_rate(self) -> Float[Array, " chains"]:
        """The share of proposed paths that each chain accepted. It is 1 for exact paths."""
        return self._accepted.mean(1)

    def extend(
        self, draws: int, *, devices: Sequence[Any] | None = None, progress: bool = True
    ) -> "Posterior":
        """This run with `draws` more in each chain, just as one longer run would have given."""
        _inputs.require_concrete(posterior=self)
        mesh = mesh_of(devices, len(self.draws))
        chains, new = run(self._chains, self.prior, _inputs.whole(draws, "draws"), mesh, progress)
        old = self.draws, self._accepted
        both = jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts, axis=1)), old, new)
        return Posterior(both[0], self.prior, both[1], chains)

    def to_arviz(self, **functionals: Numbers) -> Any:
        """The draws as an `InferenceData` of ArviZ 0.x, or a `DataTree` of ArviZ 1.x.

        Its posterior holds `pi`, `T`, the survival function `sf` at the points `x` of the report,
        and any `functionals`, of shape (chains, draws, ...). Diagnose those, not `pi` and `T`.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "`to_arviz` needs ArviZ. Install it with `pip install arviz`, or with phjax's "
                "`arviz` extra: `pip install '.[arviz]'` in its checkout."
            ) from error
        for name, values in functionals.items():
            if np.shape(values)[:2] != self.draws.batch_shape:
                raise ValueError(
                    f"`{name}` has shape {np.shape(values)}, but it must begin with "
                    f"{self.draws.batch_shape}. Compute it from `posterior.draws`."
                )
        x = self._checkpoints()
        variables = {"pi": self.draws.pi, "T": self.draws.T, "sf": self.draws.sf(x)} | functionals
        groups: dict[str, Any] = {
            "posterior": {name: np.asarray(values) for name, values in variables.items()},
            "sample_stats": {"acceptance_rate": np.asarray(self._accepted)},
        }
        dims = {"pi": ["phase"], "T": ["phase", "to_phase"], "sf": ["x"]}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords={"x": x}, dims=dims)
        return arviz.from_dict(groups, coords={"x": x}, dims=dims)

    def __repr__(self) -> str:
        if _inputs.is_traced(self) or not isinstance(self.draws.pi, jax.Array | np.ndarray):
            return eqx.tree_pformat(self)
        (chains, draws), run = self.draws.batch_shape, self._chains
        thinned = f", thinned by {run.thin}" if run.thin > 1 else ""
        lines = [
            f"Posterior of {self.draws.phases} phases under a {type(self.prior).__name__}: "
            f"{chains} chains of {draws} draws{thinned}, after {run.warmup} sweeps of warm-up"
        ]
        if run.states._paths is not None:
            lines.append(f"Metropolis paths, acceptance rate {self.acceptance_rate.mean():.2f}")
        if draws < FEWEST_DRAWS:
            return "\n".join([*lines, "Too few draws to diagnose. Call `extend`."])
        x = self._checkpoints()
        summary = summarize(self.draws.sf(x), (0.025, 0.5, 0.975))
        lines.append(table(summary, [f"sf({point:.4g})" for point in x]))
        if not (worst := np.max(np.asarray(summary.rhat))) <= _WORST_RHAT:
            lines.append(
                f"Warning: the chains disagree (R-hat {worst:.3f}, above {_WORST_RHAT}). "
                "Call `extend`, raise `thin` and `warmup`, or use fewer phases."
            )
        return "\n".join(lines)

    def _checkpoints(self) -> np.ndarray:
        """Some quantiles of the values, or of their bounds."""
        records = jax.device_get(self._chains.records)
        x = records.x if records.width is None else records.x + records.width
        weights = records.counts if records.counts.any() else None
        return np.unique(np.quantile(x, _LEVELS, weights=weights, method="inverted_cdf"))


def gibbs(
    key: PRNGKeyArray,
    data: Any,
    phases: int,
    *,
    prior: Prior | HyperPrior | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    paths: str = "exact",
    initial: PhaseType | None = None,
    thin: int = 1,
    metropolis_steps: int = 5,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of a phase-type distribution, after Bladt, Gonzalez and Lauritzen.

    Each sweep draws the hidden path behind every observation, and then new rates given the paths.
    Ctrl-C returns the draws so far, with a warning.

    Args:
        key: A random key.
        data: Exact values, or `Observations` that may be censored, grouped or have whole weights.
            Zeros are observations of the atom.
        phases: The number of phases.
        prior: A `Prior` or a `HyperPrior`. By default `HyperPrior()`.
        draws: How many draws each chain keeps.
        warmup: How many sweeps each chain discards first.
        chains: The number of chains.
        paths: `"exact"`, or `"metropolis"` for Algorithm 3.1 of the paper.
        initial: Where the chains start: one model, or a batch with one for each chain. By default
            each starts from its own random model on the scales of the data.
        thin: Keep one sweep in so many.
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
    warmup, thin = _inputs.whole(warmup, "warmup", least=0), _inputs.whole(thin, "thin")
    mesh_of(devices, chains)
    data = univariate(data)
    records = records_of(data)
    _inputs.warn_if_float32(records.x.dtype)
    prior = completed(prior, phases_for_gibbs(phases), data)
    if initial is not None:
        initial = checked_start(initial, prior, (chains,))
    room = room_for_paths(paths, metropolis_steps, data, len(prior.beta))
    seeds, states = _first_states(key, chains, data, prior, initial, room)
    nothing = jax.tree.map(
        lambda leaf: np.asarray(leaf)[:, None][:, :0], (states.distribution, states.acceptance_rate)
    )
    start = Posterior(
        nothing[0], prior, nothing[1], Chains(seeds, states, records, 0, warmup, thin)
    )
    return start.extend(draws, devices=devices, progress=progress)


@eqx.filter_jit
def _first_states(
    key: PRNGKeyArray,
    chains: int,
    data: Observations,
    prior: Any,
    initial: PhaseType | None,
    room: tuple[int, int] | None,
) -> tuple[Array, GibbsState]:
    def one(seed: Array, initial: PhaseType | None) -> GibbsState:
        return first_state(key_of(seed, 0), data, prior, initial, room)

    seeds = jax.random.bits(key, (chains, 2), jnp.uint32)
    axis = 0 if initial is not None and initial.batch_shape else None
    return seeds, jax.vmap(one, (0, axis))(seeds, initial)
