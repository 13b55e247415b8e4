"""Entries for counts, pairs, the named families and closure."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, at_most, close, integral, key
from identities.inputs import LEVELS, SETS
from scipy import stats

import phjax as ph

# All the mass of the laws of counts here lies on these, but for less than 1e-20.
COUNTS = np.arange(1000.0)


class Counts(Entry):
    classes = ("DiscretePhaseType",)
    accuracies = dict.fromkeys(("logpmf", "logsf", "to_numpyro"), (1e-10, 1e-10))
    constant = ("k",)
    batched = "sf"

    def draw(self, random):
        return random.chain(3, random.spread(0.2, 2)) | {"k": [1, 2, random.randint(3, 30)]}

    def build(self, p):
        return inputs.count_law(p)

    def queries(self, law, p):
        return {
            "pmf": lambda: law.pmf(p.k),
            "logpmf": lambda: law.logpmf(p.k),
            "cdf": lambda: law.cdf(p.k),
            "sf": lambda: law.sf(p.k),
            "logsf": lambda: law.logsf(p.k),
            "quantile": lambda: law.quantile(LEVELS.astype(p.k.dtype)),
            "mean": law.mean,
            "var": law.var,
            "moment": lambda: law.moment(3),
            "pgf": lambda: law.pgf([0.2, 0.9]),
            "to_numpyro": lambda: law.to_numpyro().log_prob(p.k),
            "sample": lambda: law.sample(key(), 5),
        }

    def check(self, law, p, r):
        pmf, k = np.asarray(law.pmf(COUNTS)), p.k.astype(int)
        close([r.pmf, r.cdf, r.sf], [pmf[k], pmf.cumsum()[k], pmf[::-1].cumsum()[::-1][k + 1]])
        close(np.exp([r.logpmf, r.to_numpyro, r.logsf]), [r.pmf, r.pmf, r.sf])
        close([r.mean, r.moment], [pmf @ COUNTS, pmf @ COUNTS**3])
        close(r.var, pmf @ (COUNTS - r.mean) ** 2)
        close(r.pgf, [pmf @ z**COUNTS for z in (0.2, 0.9)])
        close(r.quantile, np.searchsorted(pmf.cumsum(), LEVELS))
        close(pmf[:2], [law.atom, law.pi @ law.exit_probabilities], absolute=1e-15)
        close(law.P.sum(1) + law.exit_probabilities, np.ones(law.phases))
        assert (pmf[r.sample] > 0).all()


class Pairs(Entry):
    """What the two multivariate classes share."""

    batched = "sf"
    discrete = False

    def build(self, p):
        return inputs.pair_law(p, self.discrete)

    def queries(self, law, p):
        x = p.x * p.unit
        return {
            "sf": lambda: law.sf(x),
            "cdf": lambda: law.cdf(x),
            "mean": lambda: law.mean() / p.unit,
            "cov": lambda: law.cov() / p.unit**2,
            "marginal": lambda: jnp.stack([law.marginal(k).sf(x[:, k]) for k in (0, 1)]),
            "minimum": lambda: law.minimum().sf(x[:, 0]),
            "maximum": lambda: law.maximum().cdf(x[:, 0]),
            "sample": lambda: law.sample(key(), 5),
        }

    def check(self, law, p, r):
        close(r.cdf, 1 - r.marginal.sum(0) + r.sf, absolute=1e-14)
        diagonal = p.x[:, [0, 0]] * p.unit
        close([r.minimum, r.maximum], [law.sf(diagonal), law.cdf(diagonal)])
        for k in range(law.components):
            marginal = law.marginal(k)
            close([r.mean[k], r.cov[k, k]], [marginal.mean() / p.unit, marginal.var() / p.unit**2])
        close(law.cdf([0, 0]), 1 - law.pi.sum(), absolute=1e-15)
        close(law.atom, 1 - law.pi.sum(), absolute=1e-15)
        assert law.sets.tolist() == SETS and law.phases == 3
        assert r.sample.shape == (5, 2) and (r.sample >= 0).all()


class ContinuousPairs(Pairs):
    classes = ("MultivariatePhaseType",)
    accuracies = {"logpdf": (1e-10, 1e-10), "cov": (1e-10, 1e-12)}

    def draw(self, random):
        return inputs.pair_chain(random) | {
            "x": random.spread(0.05, 9, (3, 2)),
            "unit": random.unit(),
        }

    def queries(self, law, p):
        x = p.x * p.unit
        return super().queries(law, p) | {
            "pdf": lambda: law.pdf(x) * p.unit**2,
            "logpdf": lambda: law.logpdf(x) + 2 * jnp.log(p.unit),
            "copula": lambda: law.copula([0.8, 0.9]),
            "tie_probability": law.tie_probability,
            "total": lambda: law.total().var() / p.unit**2,
        }

    def check(self, law, p, r):
        super().check(law, p, r)
        close(np.exp(r.logpdf), r.pdf)
        close(r.total, r.cov.sum())
        close(r.copula, law.cdf([law.marginal(0).quantile(0.8), law.marginal(1).quantile(0.9)]))
        ties = integral(lambda x: law.pdf(np.c_[x, x] * p.unit) * p.unit, 0, 80)
        close(r.tie_probability, ties)
        close(law.exit_rates, -law.T.sum(1))


class DiscretePairs(Pairs):
    classes = ("DiscreteMultivariatePhaseType",)
    accuracies = {"logpmf": (1e-10, 1e-10), "cov": (1e-10, 1e-12)}
    constant = ("x", "unit")
    discrete = True

    def draw(self, random):
        return inputs.pair_chain(random) | {"x": random.randint(1, 6, (3, 2))}

    def queries(self, law, p):
        own = {"pmf": lambda: law.pmf(p.x), "logpmf": lambda: law.logpmf(p.x)}
        return super().queries(law, p) | own

    def check(self, law, p, r):
        super().check(law, p, r)
        pmf = np.asarray(law.pmf(np.moveaxis(np.mgrid[:6, :6], 0, -1)))
        at = tuple(p.x.astype(int).T)
        close([r.pmf, np.exp(r.logpmf), r.cdf], [pmf[at], pmf[at], pmf.cumsum(0).cumsum(1)[at]])
        close(law.maximum().P, law.P)


class Families(Entry):
    """Each named family, by its transform."""

    def draw(self, random):
        rates, chances = random.spread(1e-3, 1e3, 2), random.uniform(0.1, 0.5, 2)
        return {"rates": rates, "chances": chances, "unit": random.unit()}

    def build(self, p):
        rates = p.rates / p.unit
        return {
            "exponential": ph.exponential(rates[0]),
            "erlang": ph.erlang(2, rates[0]),
            "hypoexponential": ph.hypoexponential(rates),
            "hyperexponential": ph.hyperexponential(p.chances, rates),
            "coxian": ph.coxian(rates, p.chances[:1]),
        }

    def queries(self, laws, p):
        return {
            "laplace": lambda: jnp.stack([law.laplace(1 / p.unit) for law in laws.values()]),
            "geometric": lambda: ph.geometric(p.chances[0]).pmf([0, 4]),
            "negative_binomial": lambda: ph.negative_binomial(3, p.chances[0]).pmf([0, 4]),
        }

    def check(self, laws, p, r):
        (a, b), (u, v) = p.rates / (p.rates + 1), p.chances
        close(r.laplace, [a, a * a, a * b, 1 - u - v + u * a + v * b, a * (1 - u + u * b)])
        close([r.geometric, r.negative_binomial], stats.nbinom.pmf([0, 4], [[1], [3]], u))


class Closure(Entry):
    """Operations on two continuous laws, or on two laws of counts."""

    discrete = False
    constant = ("x",)

    def draw(self, random):
        chains = [random.chain(2, random.spread(0.3, 3), 30) for _ in range(2)]
        both = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
        unit = 1.0 if self.discrete else random.unit()
        return both | {"weight": random.uniform(0.1, 0.9), "x": [1, 4], "unit": unit}

    def build(self, p):
        both = SimpleNamespace(**vars(p) | {"unit": p.unit[None]})
        return tuple(inputs.count_law(p) if self.discrete else inputs.law(both))

    def queries(self, laws, p):
        x, weights = p.x * p.unit, jnp.stack([p.weight, 1 - p.weight])
        count = ph.negative_binomial(2, p.weight)
        return {
            "convolve": lambda: self.moments(ph.convolve(*laws), p),
            "random_sum": lambda: self.moments(ph.random_sum(count, laws[0]), p),
            "minimum": lambda: ph.minimum(*laws).sf(x),
            "maximum": lambda: ph.maximum(*laws).cdf(x),
            "mixture": lambda: ph.mixture(weights, laws).sf(x),
        }

    def moments(self, law, p):
        return jnp.stack([law.mean() / p.unit, law.var() / p.unit**2])

    def check(self, laws, p, r):
        first, second = (np.asarray(self.moments(law, p)) for law in laws)
        close(r.convolve, first + second)
        mean, variance = stats.nbinom(2, p.weight).stats()
        close(r.random_sum, [mean * first[0], mean * first[1] + variance * first[0] ** 2])
        a, b = (np.asarray(law.sf(p.x * p.unit)) for law in laws)
        close([r.minimum, r.maximum], [a * b, (1 - a) * (1 - b)])
        close(r.mixture, p.weight * a + (1 - p.weight) * b)
        at_most(r.minimum, r.mixture)


ENTRIES = [
    Counts("DiscretePhaseType"),
    ContinuousPairs("MultivariatePhaseType"),
    DiscretePairs("DiscreteMultivariatePhaseType"),
    Families("families"),
    Closure("closure"),
    Closure("closure of counts", discrete=True, constant=("x", "unit")),
]
