"""The nonparametric bootstrap of Efron (1979), "Bootstrap methods: another look at the jackknife".

A resample is the same rows with other weights, so all replicates run in one program.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from ..._core.progress import progress_bar
from ..._core.warnings import warn
from ..._data import Rows
from ..parameters.laws import AnyLaw
from .estimate import Estimate
from .samples import Replicate, replicates_of, samples_sharding


def bootstrap(
    estimate: Estimate,
    rows: Rows,
    counts: np.ndarray,
    rng: np.random.Generator,
    replicates: int,
    devices: Sequence[jax.Device] | None,
    progress: bool,
) -> tuple[AnyLaw, Array]:
    """A batch of laws, and their coefficients, for resamples of `counted_observations`."""
    size = counts.sum()

    def resample() -> Rows:
        weights = rng.multinomial(size, counts / size) * rows.weights
        return replace(rows, weights=weights.astype(rows.weights.dtype))

    sharding = samples_sharding(devices)
    samples = (resample() for _ in range(replicates))
    rank = _rank_of_events(rows)
    models = []
    failures = 0
    with progress_bar(replicates, "Bootstrap", progress) as bar:
        for replicate in replicates_of(estimate, samples, replicates, len(rows), sharding):
            has_failed = not replicate.converged or _rank_of_events(replicate.rows) < rank
            models.append(_model_of(replicate, has_failed))
            failures += has_failed
            bar.update()
    if failures:
        warn(
            f"{failures} of {replicates} replicates did not converge, or have no maximum, and are "
            "NaN. `np.nanquantile` leaves them out, which is safe only if they are few. Use fewer "
            "phases or covariates, or another tail.",
            RuntimeWarning,
        )
    batch = jax.tree.map(lambda *members: np.stack(members), *models)
    is_shared_equally = devices is not None and replicates % len(devices) == 0
    return jax.device_put(batch, sharding if is_shared_equally else None)


def _model_of(replicate: Replicate, has_failed: bool) -> tuple[AnyLaw, np.ndarray]:
    model = replicate.law, replicate.coefficients
    return jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), model) if has_failed else model


def _rank_of_events(rows: Rows) -> int:
    """How many combinations of coefficients the events fix. A resample may lack a whole level."""
    if rows.covariates is None:
        return 0
    is_event = (rows.weights > 0) & (rows.upper < rows.right) & ~rows.is_zero
    design = np.column_stack([np.ones(is_event.sum()), rows.covariates[is_event]])
    return int(np.linalg.matrix_rank(design.T @ design, hermitian=True, rtol=1e-10))
