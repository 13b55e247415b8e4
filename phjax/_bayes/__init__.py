"""Bayesian inference: priors, path samplers, the sweep, its driver, and summaries."""

from .posterior import Posterior, gibbs
from .priors import HyperPrior, Prior
from .summary import Summary, summarize
from .sweep import GibbsState, gibbs_init, gibbs_step

__all__ = [
    "GibbsState",
    "HyperPrior",
    "Posterior",
    "Prior",
    "Summary",
    "gibbs",
    "gibbs_init",
    "gibbs_step",
    "summarize",
]
