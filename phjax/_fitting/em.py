"""The two halves of EM, from the gradient of a log-likelihood. They take NumPy or JAX arrays.

Let all entries of a chain be independent inputs. The likelihood of a whole path is then a product
of their powers, so each input times its derivative is the number of times it is expected to have
been used, and the derivative in T_ii is the expected time in phase i.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._expm import Chain


class Totals(NamedTuple):
    """What some paths did: how often they used each entry of a chain, and their time in each phase.

    They are expected by EM, and drawn by the Gibbs sampler.
    """

    counts: Chain
    times: Float[Array, "*batch p"]


def expected(chain: Chain, slopes: Chain, zeros: Any, discrete: bool) -> Totals:
    """The E-step, from the slopes of the `seen` and `unseen` parts of the score."""
    xp, phases = slopes.jumps.__array_namespace__(), chain.exits.shape[-1]
    starts, jumps, exits = (entries * slope for entries, slope in zip(chain, slopes, strict=True))
    starts += xp.where(np.arange(phases + 1) == phases, zeros, 0)
    if discrete:
        return Totals(Chain(starts, jumps, exits), jumps.sum(-1) + exits)
    stay = np.eye(phases, dtype=bool)
    times = xp.where(stay, slopes.jumps, 0).sum(-1)
    return Totals(Chain(starts, xp.where(stay, 0, jumps), exits), times)


def maximised(totals: Totals, previous: Chain) -> Chain:
    """The M-step, as weights: moves over time. A phase that no path left keeps its rates."""
    (starts, jumps, exits), xp = totals.counts, totals.times.__array_namespace__()
    left = jumps.sum(-1) + exits != 0
    times = xp.where(left, totals.times, 1)
    jumps = xp.where(left[..., None], jumps / times[..., None], previous.jumps)
    return Chain(starts, jumps, xp.where(left, exits / times, previous.exits))
