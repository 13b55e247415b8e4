"""Entries for priors, the sampler, its summaries, and the plots."""

import jax
import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, close, key
from identities.fitting import saved_and_loaded
from scipy import integrate, stats

import phjax as ph


class Priors(Entry):
    """The density of a prior, and single sweeps under it. Its class is the first of `classes`."""

    accuracy = (1e-9, 1e-9)
    float32 = (5e-4, 5e-4)
    drawn = ("sample", "gibbs_step")
    constant = ("x",)

    def draw(self, random):
        numbers = {name: random.uniform(1, 3) for name in ("nu", "scale", "rate")}
        return numbers | {"x": random.spread(0.1, 5, 5), "unit": random.unit()}

    def build(self, p):
        if "Prior" in self.classes:
            return ph.Prior(nu=p.nu, zeta=p.scale * p.unit).complete(1)
        return ph.HyperPrior(nu=p.nu, r=p.nu + 1, c=p.nu + 2, d=p.scale * p.unit).complete(1)

    def queries(self, prior, p):
        def swept():
            state = ph.gibbs_init(key(), p.x * p.unit, 1, prior)
            return ph.gibbs_step(key(), state, p.x * p.unit, prior).distribution.mean() / p.unit

        return {
            "log_prob": lambda: prior.log_prob(ph.exponential(p.rate / p.unit)) - jnp.log(p.unit),
            "sample": lambda: prior.sample(key(), 3).mean() / p.unit,
            "gibbs_step": swept,
        }

    def check(self, prior, p, r):
        def given(zeta):
            return stats.gamma.pdf(p.rate, p.nu, scale=1 / zeta)

        if "Prior" in self.classes:
            expected = given(float(prior.zeta[0] / p.unit))
        else:
            mixing = stats.betaprime(prior.r[0], prior.c[0], scale=prior.d[0] / p.unit)
            expected = integrate.quad(lambda z: given(z) * mixing.pdf(z), 0, 200, epsrel=1e-12)[0]
        close(np.exp(r.log_prob), expected, 1e-8)
        close([*prior.beta, *prior.nu[0], prior.atom], [1, p.nu, 0])
        assert (prior.structure, prior.tail, prior.unit, prior.power) == (
            "general",
            None,
            None,
            None,
        )
        assert (r.sample > 0).all() and r.gibbs_step > 0
        state = ph.gibbs_init(key(), p.x * p.unit, 1, prior)
        assert state.acceptance_rate == 1 and state.zeta.shape == (1,)


class Sampler(Entry):
    """A run does not depend on the unit, nor on where it was saved and taken up again."""

    classes = ("Posterior",)
    cases = 1
    pure = False
    float32 = None
    drawn = ("draws",)

    def draw(self, random):
        return {"x": random.spread(0.1, 5, 12), "unit": random.unit()}

    def build(self, p, draws=12):
        return ph.gibbs(key(), p.x * p.unit, 2, draws=draws, warmup=0)

    def queries(self, posterior, p):
        return {
            "draws": lambda: posterior.draws.mean() / p.unit,
            "prior": lambda: posterior.prior.d / p.unit,
        }

    def check(self, posterior, p, r):
        close(r.prior, [p.x.mean()] * 2)
        close(r.draws, ph.gibbs(key(), p.x, 2, draws=12, warmup=0).draws.mean(), 1e-6)
        extended = saved_and_loaded(self.build(p, draws=5)).extend(7)
        jax.tree.map(np.testing.assert_array_equal, extended.draws, posterior.draws)
        assert posterior.thin == 1 and (posterior.acceptance_rate == 1).all()
        exported = posterior.to_arviz(log_likelihood=True).log_likelihood["data"]
        close(exported, posterior.draws.logpdf(p.x * p.unit), 1e-9)


class Summaries(Entry):
    classes = ("Summary",)
    # R-hat ranks the distances from the median. The two least are equal, and rounding orders them.
    accuracies = {"diagnostics": (1e-4, 0.0)}
    pure = False
    float32 = None

    def draw(self, random):
        return {"values": random.exponential(size=(3, 200, 2)), "unit": random.unit()}

    def build(self, p):
        return ph.summarize(p.values * p.unit, [0.1, 0.5])

    def queries(self, summary, p):
        return {
            "moments": lambda: np.stack([summary.mean, summary.sd, summary.mean_error]) / p.unit,
            "quantiles": lambda: np.stack([summary.quantiles, summary.quantile_errors]) / p.unit,
            "diagnostics": lambda: np.stack([summary.ess, summary.tail_ess, summary.rhat]),
        }

    def check(self, summary, p, r):
        close(r.moments[:2], [p.values.mean((0, 1)), p.values.std((0, 1), ddof=1)])
        close(r.quantiles[0], np.quantile(p.values, summary.levels, (0, 1)))


class Plots(Entry):
    """The last line of each plot is the method that it shows."""

    cases = 2
    pure = False
    float32 = None

    def draw(self, random):
        return random.claims(None) | {"x": np.sort(random.spread(0.01, 1, 9))}

    def build(self, p):
        return inputs.law(p)

    def queries(self, law, p):
        x, model = p.x * p.unit, ph.CramerLundberg(law, 1 / p.unit)
        return {
            "density": lambda: _heights(ph.plots.density, law, x, x=x) * p.unit,
            "survival": lambda: _heights(ph.plots.survival, law, x, x=x),
            "mean_excess": lambda: _heights(ph.plots.mean_excess, law, x, x=x) / p.unit,
            "residuals": lambda: _heights(ph.plots.residuals, ph.fit(x, 1)),
            "qq": lambda: _heights(ph.plots.qq, law, x) / p.unit,
            "ruin": lambda: _heights(ph.plots.ruin, model, x),
            "trace": lambda: _heights(ph.plots.trace, x) / p.unit,
        }

    def check(self, law, p, r):
        x = p.x * p.unit
        close([r.density, r.survival, r.trace], [law.pdf(x) * p.unit, law.sf(x), p.x])
        close(r.mean_excess, law.stop_loss(x) / law.sf(x) / p.unit)
        close(stats.norm.cdf(r.residuals), stats.expon.cdf(np.sort(x) / x.mean()), 1e-6)
        close(r.qq, law.quantile((np.arange(9) + 0.5) / 9) / p.unit)
        close(r.ruin, ph.CramerLundberg(law, 1 / p.unit).ruin_probability(x))


def _heights(plot, *arguments, **options):
    from matplotlib.figure import Figure

    return np.asarray(plot(*arguments, ax=Figure().subplots(), **options).lines[-1].get_ydata())


ENTRIES = [
    Priors("Prior", classes=("Prior", "GibbsState")),
    Priors("HyperPrior", classes=("HyperPrior",)),
    Sampler("gibbs"),
    Summaries("summarize"),
    Plots("plots"),
]
