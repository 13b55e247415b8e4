"""Hamiltonian Monte Carlo (HMC) on all parameters at once, with the paths integrated out.

A *path* is the hidden trajectory of the chain behind an observation. *Zeta* holds the rate
parameters of the gamma priors on the chain's rates, one for each phase.

**Why.** The paths pin a rate down to its count of jumps, so a Gibbs update changes the square root
of that count by about 1, in a random direction. Where the data leave the rate free to go much
further, this random walk is slow. HMC takes steps of the same size, but keeps its direction for as
many as it takes to go that far. It also needs no paths, so it serves for truncated and large data,
and for the parameters of a clock.

**One update** (`update.py`) goes through these stages, with zeta held fixed:

1. `variables.py` writes the model as a vector v of logarithms, and gives the prior density of v.
2. `coordinates.py` maps v to a position y, in which the posterior has a curvature of at most about
   1 in every direction. So no step size or mass matrix needs tuning. The map needs some scales,
   such as the time spent in each phase, whose ideal values depend on v. The scales s are drawn
   once, around their ideal values at the start, and are then held fixed.
3. `integrator.py` gives y a standard normal momentum m, and takes leapfrog steps. Their gradient
   comes from `target.py`. It is that of a surrogate posterior, which is cheap: the approximate
   kernel of `surrogate.py` on about a hundred binned rows at most, or on all rows if traced.
4. `acceptance.py` accepts the last point with probability min(1, exp(H(first) - H(last))), where
   the energy H has the exact likelihood of all the data. An annealed warm-up raises that to a
   power below 1, the `inverse_temperature`.

**Why the posterior is invariant.** Let

    exp(-H(y, m, s)) = prior(v) likelihood(v) |dv/dy| p(s | v) normal(m),    v = v(y, s).

Integrating out m and s leaves the posterior of v. Drawing s given v, and drawing m, are Gibbs
updates of this joint law. For fixed s, leapfrog steps followed by a change of the sign of m keep
volume and are their own inverse, whatever function of y serves as the gradient. The step size and
the number of steps do not depend on the model. So stage 4 is a Metropolis update of the joint law.
Stage 1 also draws what the model does not fix: the total of the start weights, and the true value
of a rate that is held at its floor, the least that a model stores. Those are drawn given the model:
one more Gibbs update. A clock's power that falls below its bound is reflected. The target is
symmetric under that reflection, so stage 1 may always start on the upper side.
An error of the surrogate lowers the acceptance rate, and cannot bias a draw.

Duane, Kennedy, Pendleton and Roweth (1987), "Hybrid Monte Carlo". Neal (2011), "MCMC using
Hamiltonian dynamics", which also treats trajectories that follow an approximation.
"""

from .update import hmc_update, mean_step_count

__all__ = ["hmc_update", "mean_step_count"]
