"""Draw the hidden Markov path behind each observation, given the chain.

The conjugate update needs only the `PathStatistics` of all paths together: how many started in each
phase, the time in each phase, and the number of each kind of jump. There are two samplers.

`exact_statistics` draws each path from its conditional law, and keeps none:

1. `tables` holds the transition probabilities of the chain over 1, 2, 4, ... cells of time.
2. `skeleton` cuts each observation into segments of those lengths, and draws the states between
   them by forward filtering and backward sampling.
3. `bridges` fills in the segments, whose first and last states are now known.
4. `exact` runs these over blocks of rows, and adds up the statistics. With a single phase it
   goes to `one_phase` instead.

`metropolis_statistics` is the sampler of the original paper. It keeps every path between sweeps.
"""

from .exact import exact_statistics, path_memory
from .metropolis import StoredPaths, empty_paths, metropolis_statistics
from .statistics import PathStatistics

__all__ = [
    "PathStatistics",
    "StoredPaths",
    "empty_paths",
    "exact_statistics",
    "metropolis_statistics",
    "path_memory",
]
