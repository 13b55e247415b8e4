"""How much work goes into a draw. Nothing here reads a clock, so a key fixes the result."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data import Rows
from .clock import tail_of
from .hamiltonian import mean_leaps
from .likelihood import MOST_PATHS, Sample, is_truncated
from .report import monitored
from .summary import summarize

# Thinning aims at so many kept draws for an effective one, within so much counted work a draw. A
# unit of work is about a microsecond of one core.
_DRAWS_EACH, _MOST_WORK = 5, 30_000
# A shorter warm-up cannot tell how the chains mix.
SHORTEST_WARMUP = 50
# Beside moves, the paths of one sweep in so many mix as well as those of all.
PERIOD = 3


def moves(sample: Sample, prior: Any, warmup: int, keeps_paths: bool) -> bool:
    """Whether every sweep has a Hamiltonian move, and one in a `PERIOD` has paths.

    With one rate, or with few data, the paths alone mix well. Kept paths would have to be redrawn.
    """
    slow = sample.used > 32 and (len(prior.beta) > 1 or prior.tail)
    return bool(sample.paths and slow and warmup and not keeps_paths)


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
    if pilot.phases > 1 and rows.size <= MOST_PATHS:
        # A phase changes its role more rarely the more data there are, and a pilot may not see it.
        wanted = max(wanted, math.sqrt(rows.size) / 20)
    return max(min(math.ceil(wanted), int(_MOST_WORK / work(sample, pilot))), 1)


def work(sample: Sample, law: Any) -> float:
    """The counted work of a sweep with a move."""
    holds, used, phases, timed = sample.rows.holds, int(sample.used), law.phases, bool(tail_of(law))
    legs = 1 + (holds.intervals or holds.right_truncation)
    events = legs * (1 + is_truncated(sample.rows))
    paths = 100 + legs * used * (1 + phases / 8) + phases**4 / 200
    gradient = 20 + events * (len(sample.few) + phases) * (0.4 + phases**2 / 60 + 0.8 * timed)
    likelihood = events * used * (0.02 + phases / 200 + 0.1 * timed)
    move = mean_leaps(sample.few.weights.sum(), timed) * gradient + 2 * likelihood
    return 200 + move + sample.paths * paths / PERIOD
