"""How much work goes into a draw. Nothing here measures time, so a key fixes the result."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._data import Rows
from .data import MOST_PATHS, SweepData, is_truncated
from .hmc import mean_step_count
from .laws import Law, tail_of
from .priors import CompletePrior
from .report import monitored
from .summary import summarize

# A shorter warm-up cannot tell how the chains mix.
SHORTEST_WARMUP = 50
# Beside HMC, paths in one sweep of so many mix as well as paths in all.
PATH_PERIOD = 3

# Up to so many observations, the paths alone mix well.
_MOST_WITHOUT_HMC = 32
# Annealing starts as if there were so many observations, whose local maxima a chain can cross.
_FIRST_ANNEALED_SIZE = 500
# Thinning aims at so many kept draws for each effective one. Thinning further would gain little.
_DRAWS_PER_EFFECTIVE = 5
# The most `_sweep_cost` for a kept draw, so that 1000 draws take half a minute of a core at most.
_MOST_COST = 30_000
# With several phases and n observations, thinning is at least sqrt(n) over this number.
_ROOT_SIZE_PER_SWEEP = 20


def interleaves_hmc(data: SweepData, prior: CompletePrior, warmup: int, stores_paths: bool) -> bool:
    """Whether every sweep has an HMC update, and only one in `PATH_PERIOD` draws paths.

    With one rate, or with few data, the paths alone mix well. Stored paths would have to be drawn
    anew after each update. A run without warm-up makes the plain sweeps of `gibbs_step`.
    """
    has_several_parameters = prior.phases > 1 or prior.clock is not None
    mixes_slowly = data.row_count > _MOST_WITHOUT_HMC and has_several_parameters
    return bool(data.draws_paths and mixes_slowly and warmup and not stores_paths)


def settling_sweeps(warmup: int) -> int:
    """The first two fifths of the warm-up. The rest are the pilot run that `thinning` judges."""
    return warmup * 2 // 5


def inverse_temperature(
    data: SweepData, done: Int[Array, ""], annealed: Int[Array, ""] | np.int32
) -> Float[Array, ""]:
    """The power of the likelihood after `done` sweeps. It rises geometrically to 1 at `annealed`.

    Data too large for paths first count as a small sample, since a chain would otherwise stay with
    the first local maximum that it meets. For other data it is 1 throughout.
    """
    size = data.surrogate_rows.weights.sum()
    share_left = jnp.maximum(1 - (done.astype(size.dtype) + 1) / annealed.astype(size.dtype), 0)
    is_annealed = (size > MOST_PATHS) & (not data.draws_paths)
    return jnp.where(is_annealed, (_FIRST_ANNEALED_SIZE / size) ** share_left, 1)


def thinning(pilot: Law, rows: Rows, data: SweepData) -> int:
    """How many sweeps to make for each kept draw, judged by `pilot` draws of every sweep."""
    values = np.stack(list(monitored(pilot, rows).values()), -1)
    ess = np.nanmin(np.asarray(summarize(values, levels=()).ess), initial=np.inf)
    wanted = math.prod(pilot.batch_shape) / ess / _DRAWS_PER_EFFECTIVE
    if pilot.phases > 1 and rows.size <= MOST_PATHS:
        # A phase changes its role more rarely the more data there are, and a pilot may not see it.
        wanted = max(wanted, math.sqrt(rows.size) / _ROOT_SIZE_PER_SWEEP)
    affordable = int(_MOST_COST / _sweep_cost(data, pilot.phases, tail_of(pilot) is not None))
    return max(min(math.ceil(wanted), affordable), 1)


def _sweep_cost(data: SweepData, phases: int, has_clock: bool) -> float:
    """About the microseconds of one core that a sweep with an HMC update takes.

    The coefficients are empirical. They need only be right within a small factor.
    """
    kinds = data.rows.kinds
    rows = int(data.row_count)
    legs = 1 + (kinds.intervals or kinds.right_truncation)
    kernel_calls = legs * (1 + is_truncated(data.rows))
    columns = len(data.surrogate_rows) + phases
    steps = mean_step_count(data.surrogate_rows.weights.sum(), has_clock)

    overhead = 200
    paths = 100 + legs * rows * (1 + phases / 8) + phases**4 / 200
    gradient = 20 + kernel_calls * columns * (0.4 + phases**2 / 60 + 0.8 * has_clock)
    likelihood = kernel_calls * rows * (0.02 + phases / 200 + 0.1 * has_clock)
    hmc = steps * gradient + 2 * likelihood
    return overhead + hmc + data.draws_paths * paths / PATH_PERIOD
