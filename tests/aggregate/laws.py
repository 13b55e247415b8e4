"""Laws that the tests of sums share, and the same in NumPy."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import phjax as ph

Law = ph.InhomogeneousPhaseType


def lomax(index, unit=1.0):
    return Law(ph.exponential(index), "pareto", unit)


def lomax_layer_sf(index, unit=1.0, attachment=0.0, limit=np.inf):
    return lambda x: (1 + (attachment + x) / unit) ** -index * (x < limit)


def lognormal(x, mu, sigma):
    return ndtr((mu - jnp.log(x)) / sigma)
