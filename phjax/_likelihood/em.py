"""The two halves of EM, from the gradient of a log-likelihood. They take NumPy or JAX arrays.

The algorithm is that of Asmussen, Nerman and Olsson (1996), "Fitting phase-type distributions via
the EM algorithm". Let all entries of a chain be independent inputs. The likelihood of a whole path
is then a product of their powers. So by Fisher's identity each input times its derivative is the
number of times that it is expected to have been used, and the derivative in T_ii is the expected
time in phase i.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._expm import Chain


class PathCounts(NamedTuple):
    """What some paths did: how often they used each entry of a chain, and their time in each phase.

    These are the sufficient statistics. EM takes their expectation, and the sampler draws them.
    """

    counts: Chain
    times: Float[Array, "*batch p"]


def e_step(chain: Chain, gradient: Chain, zeros: Array | float, discrete: bool) -> PathCounts:
    """The expected counts, from the gradient of `observed` + `truncated` of the `EMTerms`.

    `zeros` is the weight of the observations of the atom.
    """
    xp = gradient.jumps.__array_namespace__()
    phases = chain.exits.shape[-1]
    starts = chain.starts * gradient.starts + xp.where(np.arange(phases + 1) == phases, zeros, 0)
    jumps = chain.jumps * gradient.jumps
    exits = chain.exits * gradient.exits
    if discrete:
        return PathCounts(Chain(starts, jumps, exits), jumps.sum(-1) + exits)
    on_diagonal = np.eye(phases, dtype=bool)
    times = xp.where(on_diagonal, gradient.jumps, 0).sum(-1)
    return PathCounts(Chain(starts, xp.where(on_diagonal, 0, jumps), exits), times)


def m_step(paths: PathCounts, previous: Chain) -> Chain:
    """The next chain, as weights: counts over time. A phase that no path left keeps its rates."""
    xp = paths.times.__array_namespace__()
    starts, jumps, exits = paths.counts
    was_left = jumps.sum(-1) + exits != 0
    times = xp.where(was_left, paths.times, 1)
    jumps = xp.where(was_left[..., None], jumps / times[..., None], previous.jumps)
    return Chain(starts, jumps, xp.where(was_left, exits / times, previous.exits))
