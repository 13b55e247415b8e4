"""Entries for ruin, renewal and queues. Money has the `unit`, and time its square root."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, at_most, check_twins, close, integral, key
from jax.tree_util import Partial

import phjax as ph

TARGETS = np.array([0.05, 1e-3])


def time_unit(p):
    return jnp.sqrt(p.unit)


class Ruin(Entry):
    """What every risk model offers. One claim arrives in a unit of time, on average."""

    accuracy = (1e-11, 0.0)
    float32 = (1e-3, 0.0)
    batched = "ruin_probability"
    tail, limited = None, False

    def draw(self, random):
        claims = random.claims(self.tail)
        typical, limit = inputs.sizes(self.tail, claims, [1.0, random.uniform(1, 4)])
        capital = typical * random.spread([0.01, 0.5, 3], [0.3, 2, 8], 3)
        return claims | {"capital": capital, "limit": limit, "loading": random.spread(0.05, 1.5)}

    def claims(self, p):
        law = inputs.law(p, self.tail)
        return ph.Layer(law, limit=p.limit * p.unit) if self.limited else law

    def premium(self, p):
        return (1 + p.loading) * self.claims(p).mean() / time_unit(p)

    def queries(self, model, p):
        capital = p.capital * p.unit
        return {
            "ruin_probability": lambda: model.ruin_probability(capital),
            "required_capital": lambda: (
                model.required_capital(TARGETS.astype(p.unit.dtype)) / p.unit
            ),
            "simulate": lambda: (
                model.simulate(key(), capital[0], 3 * time_unit(p), 20) / time_unit(p)
            ),
        }

    def check(self, model, p, r):
        close(model.ruin_probability(r.required_capital * p.unit), TARGETS, 10 * self.accuracy[0])
        close(model.ruin_probability([-p.unit, np.inf]), [1, 0])
        assert (np.diff(r.ruin_probability) < 0).all()
        assert ((r.simulate == np.inf) | ((r.simulate >= 0) & (r.simulate <= 3))).all()


class ConstantPremium(Ruin):
    accuracies = {"within a horizon": (0.0, 1e-6), "log_ruin_probability": (1e-11, 1e-11)}

    def queries(self, model, p):
        capital = p.capital * p.unit
        queries = super().queries(model, p) | {
            "within a horizon": lambda: model.ruin_probability(capital, 4 * time_unit(p)),
            "log_ruin_probability": lambda: model.log_ruin_probability(capital),
            "adjustment_coefficient": lambda: model.adjustment_coefficient() * p.unit,
            "safety_loading": lambda: model.safety_loading,
        }
        if self.tail is None and not self.limited:
            queries["maximum_loss"] = lambda: model.maximum_loss().sf(capital)
            queries["deficit"] = lambda: model.deficit(capital).mean() / p.unit
        return queries

    def check(self, model, p, r):
        super().check(model, p, r)
        close(np.exp(r.log_ruin_probability), r.ruin_probability)
        close(r.safety_loading, p.loading)
        within = vars(r)["within a horizon"]
        at_most(within, r.ruin_probability)
        at_most(model.ruin_probability(p.capital * p.unit, 2 * time_unit(p)), within, 0, 2e-5)
        if self.tail is None and not self.limited:
            close(r.maximum_loss, r.ruin_probability)
            far = np.asarray(model.log_ruin_probability(np.array([200, 201]) * p.unit))
            close(far[0] - far[1], r.adjustment_coefficient, 1e-8)
            assert (r.deficit > 0).all()


class Poisson(ConstantPremium):
    classes = ("CramerLundberg",)

    def build(self, p):
        return ph.CramerLundberg(self.claims(p), 1 / time_unit(p), self.premium(p))

    def check(self, model, p, r):
        super().check(model, p, r)
        claims, error = model.claims, 10 * self.accuracy[0]
        pace = float(model.arrival_rate / model.premium_rate * p.unit)
        close(model.ruin_probability(0), 1 / (1 + p.loading))
        # The renewal equation: the first ladder height ruins, or leaves a smaller capital.
        u = min(p.capital[1], 0.9 * p.limit)

        def both_ways(x):
            sizes = np.stack([x, u - x]) * p.unit
            return (claims.sf(sizes) * model.ruin_probability(sizes[::-1])).sum(0)

        later = integral(both_ways, 0, u / 2, halvings=12)
        close(
            model.ruin_probability(u * p.unit),
            pace * (claims.stop_loss(u * p.unit) / p.unit + later),
            error,
        )
        # Takacs: from no capital, the chance to survive is the mean share of income that is left.
        income = model.premium_rate * 4 * time_unit(p)
        total = ph.AggregateLoss(claims, 4.0)
        survival = (income - total.mean() + total.stop_loss(income)) / income
        close(1 - model.ruin_probability(np.zeros(3), 4 * time_unit(p)), survival, 0, 1e-5)
        at_most(r.ruin_probability, np.exp(-r.adjustment_coefficient * p.capital))
        if self.limited:
            growth = integral(
                lambda x: claims.sf(x * p.unit) * np.exp(r.adjustment_coefficient * x), 0, p.limit
            )
            close(pace * growth, 1, 1e-9)
        elif self.tail is None:
            close(model.deficit(0.0).mean(), claims.equilibrium().mean())


class AnyClaims(Poisson):
    accuracy = (1e-6, 1e-14)
    accuracies = {"within a horizon": (0.0, 1e-5), "log_ruin_probability": (1e-6, 1e-6)}
    float32 = (1e-2, 0.0)


class Renewal(ConstantPremium):
    classes = ("SparreAndersen",)

    def draw(self, random):
        return super().draw(random) | {"first": random.uniform(0.1, 0.9)}

    def build(self, p):
        rates = 1 / jnp.stack([p.first, 1 - p.first], -1) / time_unit(p)[..., None]
        return ph.SparreAndersen(self.claims(p), ph.hypoexponential(rates), self.premium(p))

    def check(self, model, p, r):
        super().check(model, p, r)
        root = r.adjustment_coefficient / p.unit
        close(model.claims.mgf(root) * model.interarrivals.laplace(model.premium_rate * root), 1)


class Regimes(ConstantPremium):
    classes = ("MarkovModulated",)

    def draw(self, random):
        return super().draw(random) | {
            "switch": random.spread(0.05, 5),
            "calm": random.uniform(0.2, 0.9),
        }

    def build(self, p):
        time = time_unit(p)[..., None]
        switch = jnp.stack([-p.switch, p.switch], -1) / time
        rates = jnp.stack([p.calm, 2 - p.calm], -1) / time
        generator = jnp.stack([switch, -switch], -1)
        return ph.MarkovModulated(self.claims(p), generator, rates, self.premium(p)[..., None])

    def check(self, model, p, r):
        super().check(model, p, r)
        close(model.ruin_probability(0), 1 / (1 + p.loading))
        close(model.initial, [0.5, 0.5])
        root = r.adjustment_coefficient / p.unit
        growth = model.arrival_rates * (model.claims.mgf(root) - 1) - model.premium_rates * root
        largest = np.linalg.eigvals((model.generator + np.diag(growth)) * time_unit(p)).real.max()
        close(largest, 0, absolute=1e-10)


def _with_interest(base, interest, reserve):
    return base + interest * reserve


class Interest(Ruin):
    classes = ("ReserveDependent",)
    helpers = (check_twins,)
    accuracy = (1e-7, 0.0)
    batched = None

    def draw(self, random):
        return super().draw(random) | {"interest": random.case % 2 * random.spread(0.01, 0.3)}

    def build(self, p):
        premium = Partial(_with_interest, self.premium(p), p.interest / time_unit(p))
        return ph.ReserveDependent(self.claims(p), 1 / time_unit(p), premium, p.limit * p.unit)

    def queries(self, model, p):
        deficit = {"deficit": lambda: model.deficit(p.capital * p.unit).mean() / p.unit}
        return super().queries(model, p) | deficit

    def check(self, model, p, r):
        super().check(model, p, r)
        steady = ph.CramerLundberg(model.claims, model.arrival_rate, model.premium(0.0))
        without = steady.ruin_probability(p.capital * p.unit)
        at_most(r.ruin_probability, without, 1e-7)
        if p.interest == 0:
            close(r.ruin_probability, without, 1e-7)
            close(r.deficit, steady.deficit(p.capital * p.unit).mean() / p.unit, 1e-7)
        close(model.breakpoints, [p.limit * p.unit])
        rates = [model.arrival_rate] * 2
        check_twins(
            ph.ReserveDependent(model.claims, rates, model.premium, model.breakpoints), model
        )


class Renewals(Entry):
    classes = ("RenewalProcess",)
    batched = "density"

    def draw(self, random):
        times = {"t": random.spread([0.01, 0.3], [0.2, 3], 2), "chance": random.uniform(0.3, 0.9)}
        return random.claims(None) | times

    def build(self, p):
        return ph.RenewalProcess(inputs.law(p), ph.exponential(3 / p.unit), p.chance)

    def queries(self, process, p):
        t = p.t * p.unit
        return {
            "density": lambda: process.density(t) * p.unit,
            "expected_count": lambda: process.expected_count(t),
            "residual": lambda: process.residual(t).mean() / p.unit,
            "lifetime": lambda: process.lifetime().mean() / p.unit,
            "stationary": lambda: (
                ph.RenewalProcess(process.interarrivals).stationary().density(t) * p.unit
            ),
        }

    def check(self, process, p, r):
        wait, delay = process.interarrivals.mean() / p.unit, process.delay.mean() / p.unit
        close(
            r.expected_count[1], integral(lambda t: process.density(t * p.unit) * p.unit, 0, p.t[1])
        )
        chance = process.continuation
        close(process.expected_count(np.inf), chance / (1 - chance))
        close(r.lifetime, chance * (delay + wait * chance / (1 - chance)))
        close(r.stationary, [1 / wait] * 2)
        # Wald: the next renewal after t comes one wait later for each renewal before it.
        endless, t = ph.RenewalProcess(process.interarrivals, process.delay), p.t * p.unit
        close(p.t + endless.residual(t).mean() / p.unit, delay + wait * endless.expected_count(t))


class Queue(Entry):
    def draw(self, random):
        return random.claims(None) | {
            "load": random.uniform(0.2, 0.95),
            "t": random.spread(0.01, 2, 2),
        }

    def build(self, p):
        service = inputs.law(p)
        return SimpleNamespace(arrivals=ph.erlang(2, 2 * p.load / service.mean()), service=service)

    def queries(self, queue, p):
        t = p.t * p.unit
        return {
            "waiting_time": lambda: ph.waiting_time(queue.arrivals, queue.service).sf(t),
            "workload": lambda: ph.workload(queue.arrivals, queue.service).sf(t),
        }

    def check(self, queue, p, r):
        t, wait = p.t * p.unit, ph.waiting_time(queue.arrivals, queue.service)
        close(r.waiting_time, ph.SparreAndersen(queue.service, queue.arrivals).ruin_probability(t))
        close(r.workload, p.load * ph.convolve(wait, queue.service.equilibrium()).sf(t))


ENTRIES = [
    Poisson(
        "CramerLundberg",
        transformed=("ruin_probability", "log_ruin_probability", "adjustment_coefficient"),
    ),
    AnyClaims(
        "ruin with burr claims",
        tail="burr",
        transformed=("required_capital", "within a horizon", "safety_loading"),
    ),
    AnyClaims(
        "ruin with limited pareto claims",
        tail="pareto",
        limited=True,
        transformed=("ruin_probability", "adjustment_coefficient"),
        batched=None,
    ),
    Renewal("SparreAndersen", transformed=("within a horizon", "maximum_loss", "simulate")),
    Regimes("MarkovModulated", transformed=("ruin_probability", "required_capital", "deficit")),
    Interest("ReserveDependent", transformed=("required_capital", "simulate")),
    Renewals("RenewalProcess"),
    Queue("queues"),
]
