"""Entries for arrival processes, their queues, their fits and their posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, at_most, close, key
from identities.fitting import saved_and_loaded
from identities.risk import ConstantPremium, time_unit
from matplotlib.figure import Figure
from scipy import stats

import phjax as ph

COUNTS = np.array([0, 3, 1, 2])


def drawn_rates(random):
    return {"switches": random.spread(0.01, 3, 2), "arriving": random.spread(0.05, 3, (2, 2))}


def process(p, unit):
    quiet = jnp.stack([jnp.zeros_like(p.switches), p.switches], -1)
    quiet = jnp.stack([quiet[..., 0, :], quiet[..., 1, ::-1]], -2)
    totals = (p.switches + p.arriving.sum(-1))[..., None]
    diagonal = totals * jnp.broadcast_to(jnp.eye(2, dtype=totals.dtype), quiet.shape)
    unit = unit[..., None, None]
    return ph.ArrivalProcess((quiet - diagonal) / unit, p.arriving / unit)


class Arrivals(Entry):
    classes = ("ArrivalProcess", "Counts")
    accuracies = {"autocorrelation": (1e-10, 1e-14)}
    batched = "count_variance"

    def draw(self, random):
        return drawn_rates(random) | {"t": random.spread(0.1, 3, 4), "unit": random.unit()}

    def build(self, p):
        return process(p, p.unit)

    def queries(self, arrivals, p):
        t = p.t * p.unit
        k = COUNTS.astype(t.dtype)
        return {
            "rate": lambda: arrivals.rate * p.unit,
            "interarrivals": lambda: arrivals.interarrivals().sf(t),
            "autocorrelation": lambda: arrivals.autocorrelation(k),
            "count_pmf": lambda: arrivals.count_pmf(k, t),
            "count_variance": lambda: arrivals.count_variance(t),
            "of gaps": lambda: ph.log_likelihood(arrivals, t) + 4 * jnp.log(p.unit),
            "of counts": lambda: ph.log_likelihood(arrivals, ph.Counts(k, t)),
            "regimes": lambda: arrivals.regimes(t),
            "sample": lambda: arrivals.sample(key(), 5) / p.unit,
        }

    def check(self, arrivals, p, r):
        t, gap = p.t * p.unit, arrivals.interarrivals()
        close(gap.mean() * arrivals.rate, 1)
        close(arrivals.count_pmf(0 * COUNTS, t), gap.equilibrium().sf(t))
        close(ph.log_likelihood(arrivals, t[:1]), gap.logpdf(t[0]))
        k = np.arange(64)
        pmf = np.asarray(arrivals.count_pmf(k, t[0]))
        mean = r.rate * p.t[0]
        close([pmf.sum(), pmf @ k, pmf @ (k - mean) ** 2], [1, mean, r.count_variance[0]])
        # Three arrivals in two periods are split between them in some way.
        splits = [ph.Counts([first, 3 - first], t[:2]) for first in range(4)]
        total = sum(np.exp(ph.log_likelihood(arrivals, split)) for split in splits)
        close(total, arrivals.count_pmf(3, t[:2].sum()))
        close([*splits[1].counts, *splits[1].lengths, splits[1].__len__()], [1, 2, *t[:2], 2])
        close(r.regimes.sum(1), 1)
        assert (r.sample > 0).all() and arrivals.states == 2
        both = ph.superpose(arrivals, ph.exponential(1 / p.unit))
        close(both.count_variance(t), r.count_variance + p.t)
        regimes = ph.modulated_poisson(arrivals.generator, arrivals.D1.sum(-1))
        close(regimes.rate, arrivals.rate)
        close(arrivals.generator * p.unit, (arrivals.D0 + arrivals.D1) * p.unit)
        jax.tree.map(np.testing.assert_array_equal, saved_and_loaded(arrivals), arrivals)


class CorrelatedRuin(ConstantPremium):
    def draw(self, random):
        return super().draw(random) | drawn_rates(random)

    def build(self, p):
        arrivals = process(p, process(p, jnp.ones_like(p.unit)).rate * time_unit(p))
        return ph.SparreAndersen(self.claims(p), arrivals, self.premium(p))

    def check(self, model, p, r):
        super().check(model, p, r)
        close(model.ruin_probability(0), 1 / (1 + p.loading))


class Queues(Entry):
    classes = ("Queue",)
    accuracy = (1e-9, 0.0)
    float32 = (2e-3, 0.0)
    servers, capacity = 1, None

    def draw(self, random):
        service = random.claims(None)
        service["starts"][-1] = 0
        numbers = {"load": random.uniform(0.3, 0.9), "t": random.spread(0.01, 1, 2)}
        return service | drawn_rates(random) | numbers

    def build(self, p):
        service = inputs.law(p)
        pace = process(p, jnp.ones_like(p.unit)).rate * service.mean() / (p.load * self.servers)
        return ph.Queue(process(p, pace), service, self.servers, self.capacity)

    def queries(self, queue, p):
        return {
            "waiting_time": lambda: queue.waiting_time().sf(p.t * p.unit),
            "sojourn_time": lambda: queue.sojourn_time().mean() / p.unit,
            "length": lambda: queue.length().mean(),
            "utilization": lambda: queue.utilization,
            "loss_probability": lambda: queue.loss_probability,
        }

    def check(self, queue, p, r):
        admitted = queue.arrivals.rate * p.unit * (1 - r.loss_probability)
        close(r.length, admitted * r.sojourn_time, 1e-9)  # Little's law
        close(r.utilization * queue.servers, admitted * queue.service.mean() / p.unit)
        close(r.utilization, queue.length().sf(np.arange(queue.servers)).mean(), 1e-9)
        assert (r.loss_probability > 0) == (queue.capacity is not None)
        twice = jax.tree.map(lambda D: np.stack([D, D]), queue.arrivals)
        batch = ph.Queue(twice, queue.service, queue.servers, queue.capacity)
        assert batch.batch_shape == (batch.__len__(),) == (2,)
        for member in (batch.__getitem__(1), *batch.__iter__()):
            jax.tree.map(close, member, queue)


class ArrivalFits(Entry):
    classes = ("ArrivalFit",)
    cases = 2
    accuracy = (1e-5, 1e-7)
    pure = False
    float32 = None

    def draw(self, random):
        x = random.exponential(size=200) * np.repeat(np.tile([1, 8], 5), 20)
        return {"x": x, "unit": random.unit()}

    def build(self, p):
        return ph.fit_arrivals(p.x * p.unit, range(1, 3), structure="modulated")

    def queries(self, fit, p):
        return {
            "rate": lambda: fit.process.rate * p.unit,
            "log_likelihood": lambda: fit.log_likelihood + len(p.x) * np.log(p.unit),
            "standard_error": lambda: fit.standard_error(lambda process: process.rate) * p.unit,
        }

    def check(self, fit, p, r):
        x = p.x * p.unit
        assert fit.converged and (fit.parameters, fit.structure) == (4, "modulated")
        close(fit.log_likelihood, ph.log_likelihood(fit.process, x))
        close([fit.aic, fit.bic], np.array([8, 4 * np.log(200)]) - 2 * fit.log_likelihood)
        close(fit.comparison[0][1], stats.expon.logpdf(x, scale=x.mean()).sum())
        at_most(1 / p.x.mean() / np.sqrt(200), r.standard_error)
        jax.tree.map(np.testing.assert_array_equal, saved_and_loaded(fit), fit)
        [line] = ph.plots.autocorrelation(fit, lags=4, ax=Figure().subplots()).lines
        close(line.get_ydata(), fit.process.autocorrelation(np.arange(1, 5)))
        close(ph.plots.regimes(fit, ax=Figure().subplots()).get_xlim(), [0, x.sum()])


class ArrivalSampler(Entry):
    classes = ("ArrivalPosterior", "ArrivalPrior")
    cases = 1
    pure = False
    float32 = None
    drawn = ("draws",)

    def draw(self, random):
        return {"x": random.spread(0.1, 5, 12), "unit": random.unit()}

    def build(self, p):
        return ph.gibbs_arrivals(key(), p.x * p.unit, 1, draws=12, warmup=0)

    def queries(self, posterior, p):
        prior = posterior.prior
        return {
            "draws": lambda: posterior.draws.rate * p.unit,
            "prior": lambda: np.array([prior.rate, prior.switching]) * p.unit,
        }

    def check(self, posterior, p, r):
        prior = posterior.prior
        close(r.prior, [1 / p.x.mean(), np.sqrt(12) / p.x.sum()])
        close([prior.rate_spread, prior.switching_spread, posterior.thin], [1.5, 1, 1])
        close(r.draws, ph.gibbs_arrivals(key(), p.x, 1, draws=12, warmup=0).draws.rate, 1e-6)
        unit_prior = ph.ArrivalPrior(*r.prior, switching_spread=1)
        close(prior.sample(key(), 2).D0 * p.unit, unit_prior.sample(key(), 2).D0)
        jax.tree.map(np.testing.assert_array_equal, saved_and_loaded(posterior), posterior)


ENTRIES = [
    Arrivals("ArrivalProcess"),
    CorrelatedRuin("ruin with correlated arrivals", transformed=("ruin_probability",)),
    Queues("Queue", transformed=("waiting_time", "utilization")),
    Queues("Queue with two servers", servers=2, transformed=("waiting_time", "length")),
    Queues(
        "Queue with room", servers=2, capacity=4, transformed=("waiting_time", "loss_probability")
    ),
    ArrivalFits("fit_arrivals"),
    ArrivalSampler("gibbs_arrivals"),
]
