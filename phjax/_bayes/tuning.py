"""How much work goes into a draw. Nothing here reads a clock, so a key fixes the result."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data import Rows
from .hamiltonian import mean_leaps
from .likelihood import MOST_PATHS, Sample
from .report import monitored
from .summary import summarize

# Thinning aims at so many kept draws for an effective one, within so much counted work a draw. A
# unit of work is about a microsecond of one core.
_DRAWS_EACH, _MOST_WORK = 4, 30_000
# A shorter warm-up cannot tell how the chains mix.
SHORTEST_WARMUP = 50


def moves(sample: Sample, phases: int, warmup: int, keeps_paths: bool) -> bool:
    """Whether a sweep ends in a Hamiltonian move that it could do without.

    With one phase, or with few data, the paths alone mix well. Kept paths would have to be redrawn.
    """
    return bool(sample.paths and phases > 1 and sample.used > 32 and warmup and not keeps_paths)


def settling(warmup: int) -> int:
    """The first sweeps of the warm-up. The others are those by which `thinning` judges."""
    return warmup * 2 // 5


def heat(sample: Sample, done: Array, annealed: Array) -> Array:
    """The power of the likelihood. A sample too large for paths first counts as a small one, since
    a chain would otherwise stay with the first local maximum that it meets."""
    size = sample.few.weights.sum()
    left = jnp.maximum(1 - (done.astype(size.dtype) + 1) / annealed.astype(size.dtype), 0)
    return jnp.where((size > MOST_PATHS) & (not sample.paths), (500 / size) ** left, 1)


def thinning(pilot: Any, rows: Rows, sample: Sample) -> int:
    """From draws of every sweep: how many to make for each that is kept."""
    ess = np.asarray(summarize(np.stack(list(monitored(pilot, rows).values()), -1), ()).ess)
    wanted = math.prod(pilot.batch_shape) / np.nanmin(ess, initial=np.inf) / _DRAWS_EACH
    return max(min(math.ceil(wanted), int(_MOST_WORK / work(sample, pilot.phases))), 1)


def work(sample: Sample, phases: int) -> float:
    """The counted work of a sweep with a move."""
    holds, used = sample.rows.holds, int(sample.used)
    legs = 1 + (holds.intervals or holds.right_truncation)
    events = legs * (1 + (holds.left_truncation or holds.right_truncation))
    paths = 100 + legs * used * (1 + phases / 8) + phases**4 / 200
    gradient = 20 + events * (len(sample.few) + phases) * (0.4 + phases**2 / 60)
    likelihood = events * used * (0.03 + phases / 100)
    return sample.paths * paths + mean_leaps(sample.few.weights.sum()) * gradient + 2 * likelihood
