"""The conjugate priors.

The starting probabilities are Dirichlet, and each rate out of phase i is gamma with rate zeta[i].
Zeta is fixed under a `Prior` and random under a `HyperPrior`. A clock's parameters are log-normal.

The public classes may hold `None` and scalars. Once those are filled in, all the mathematics reads
a `CompletePrior`. Throughout, rates are held as their shapes `nu` are: in one matrix, with the exit
rates on its diagonal.

Bladt, Gonzalez and Lauritzen (2001), "The estimation of phase-type related functionals using Markov
chain Monte Carlo methods".
"""

from .classes import HyperPrior, Prior, as_prior
from .complete import CompletePrior

__all__ = ["CompletePrior", "HyperPrior", "Prior", "as_prior"]
