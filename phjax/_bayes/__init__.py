"""Bayesian inference for a phase-type law, by a Gibbs sampler with Hamiltonian updates.

| Module | Its job |
| --- | --- |
| `driver`, `steps` | The public functions, which check their input |
| `data`, `priors`, `start` | The data, the prior and the first law, as a sweep reads them |
| `runs`, `bursts`, `tuning` | The loop over sweeps, its compiled pieces, and their lengths |
| `sweep` | One sweep: `paths`, then `priors.conjugate`, then `hmc` |
| `posterior`, `report`, `summary`, `diagnostics` | The draws, and what is said of them |
| `frequency` | Apart from all that, the posterior of a Poisson rate |

A `chain` is the absorbing Markov chain of a law, as everywhere in phjax. The plural `chains`, as in
the argument of `gibbs`, counts the Markov chains of the sampler.

Bladt, Gonzalez and Lauritzen (2001), "The estimation of phase-type related functionals using Markov
chain Monte Carlo methods".
"""

from .arrivals import ArrivalPosterior, ArrivalPrior, gibbs_arrivals
from .driver import gibbs
from .frequency import sample_rate
from .posterior import Posterior
from .priors import HyperPrior, Prior
from .steps import gibbs_init, gibbs_step
from .summary import Summary, summarize
from .sweep import GibbsState

__all__ = [
    "ArrivalPosterior",
    "ArrivalPrior",
    "GibbsState",
    "HyperPrior",
    "Posterior",
    "Prior",
    "Summary",
    "gibbs",
    "gibbs_arrivals",
    "gibbs_init",
    "gibbs_step",
    "sample_rate",
    "summarize",
]
