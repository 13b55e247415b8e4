"""Entries for the laws of an amount: plain, on a clock, layers and totals."""

import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, at_most, check_twins, close, integral, key
from identities.inputs import LEVELS

import phjax as ph


class Loss(Entry):
    """What every law of an amount offers. Its points are `x`."""

    batched = "sf"
    # Whether the laws that are made from this one are checked. One entry of a class is enough.
    derives = False

    def __init__(self, name, **settings):
        super().__init__(name, **settings)
        self.classes = (*self.classes, "Loss")

    def queries(self, loss, p):
        x, levels = p.x * p.unit, LEVELS.astype(p.x.dtype)
        return {
            "sf": lambda: loss.sf(x),
            "cdf": lambda: loss.cdf(x),
            "quantile": lambda: loss.quantile(levels) / p.unit,
            "isf": lambda: loss.isf(levels[:2] / 10) / p.unit,
            "mean": lambda: loss.mean() / p.unit,
            "var": lambda: loss.var() / p.unit**2,
            "moment": lambda: loss.moment(3) / p.unit**3,
            "stop_loss": lambda: loss.stop_loss(x) / p.unit,
            "limited_mean": lambda: loss.limited_mean(x) / p.unit,
            "tail_mean": lambda: loss.tail_mean(levels) / p.unit,
            "sample": lambda: loss.sample(key(), 5) / p.unit,
            "scale": lambda: loss.scale(2.0).sf(2 * x),
        }

    def check(self, loss, p, r):
        error = 10 * self.accuracy[0]
        close(r.cdf + r.sf, 1, 1e-13)
        close(loss.sf([-1, np.inf]), [1, 0])
        assert np.isnan(loss.sf(np.nan))
        # A quantile inverts: the level is reached just above it, and not yet just below.
        for x, chances in ((r.quantile, 1 - LEVELS), (r.isf, LEVELS[:2] / 10)):
            at_most(loss.sf(x * p.unit * (1 + 1e-9)), chances, error)
            at_most(chances, np.where(x == 0, 1, loss.sf(x * p.unit * (1 - 1e-9))), error)
        beyond = loss.stop_loss(r.quantile * p.unit) / p.unit
        close(r.tail_mean, r.quantile + beyond / (1 - LEVELS), error)
        close(loss.stop_loss([-p.unit, 0]) / p.unit, [r.mean + 1, r.mean], error)
        if np.isfinite(r.mean):
            between = integral(lambda x: loss.sf(x * p.unit), p.x[1], p.x[2], halvings=12)
            close(r.stop_loss[1], between + r.stop_loss[2], self.smoothness * error)
        close(r.limited_mean + r.stop_loss, r.mean, self.accuracy[0])
        close(loss.limited_mean([-p.unit, 0, np.inf]) / p.unit, [-1, 0, r.mean], error)
        close(r.var + r.mean**2, loss.moment(2) / p.unit**2, 1e-10)
        at_most((r.var + r.mean**2) ** 1.5 if r.var < np.inf else 0, r.moment)
        close(r.scale, r.sf)
        assert r.var >= 0
        assert r.sample.shape == (5,) and (r.sample >= 0).all()
        if self.derives:
            self.check_derived(loss, p, r)

    def check_derived(self, loss, p, r):
        x = p.x * p.unit
        above = np.minimum(r.sf / r.sf[1], 1)
        close(loss.truncate(x[1]).sf(x), above, 10 * self.accuracy[0], 10 * self.accuracy[1])
        both = loss.scale([1.0, 2.0]).predictive()
        close(both.sf(x), (r.sf + loss.sf(x / 2)) / 2, *self.accuracy)

    smoothness = 1


class Claim(Loss):
    """The limited means of a single claim keep more digits."""

    def check(self, loss, p, r):
        super().check(loss, p, r)
        close(r.limited_mean + r.stop_loss, r.mean, 1e-10)
        close(r.limited_mean[2], integral(lambda x: loss.sf(x * p.unit), 0, p.x[2]), 1e-9)


class Continuous(Claim):
    """A law with a density, on the clock `tail` or on none."""

    tail = None
    slowest = (4.0, 9.0)
    # The error of a logarithm is absolute where it is below 1.
    accuracies = dict.fromkeys(("logpdf", "logsf", "logcdf"), (1e-10, 1e-10))
    float32 = (5e-4, 0.0)

    def draw(self, random):
        claims = random.claims(self.tail, self.slowest)
        decays = random.spread([1e-6, 0.05, 1, 10], [1e-3, 0.5, 4, 25], 4)
        return claims | {"x": inputs.sizes(self.tail, claims, decays)}

    def build(self, p):
        return inputs.law(p, self.tail)

    def queries(self, law, p):
        x = p.x * p.unit
        return super().queries(law, p) | {
            "pdf": lambda: law.pdf(x) * p.unit,
            "logpdf": lambda: law.logpdf(x) + jnp.log(p.unit),
            "logsf": lambda: law.logsf(x),
            "logcdf": lambda: law.logcdf(x),
            "hazard": lambda: law.hazard(x) * p.unit,
            "excess": lambda: law.excess(x[2]).sf(x[:3]),
            "tail_index": lambda: law.tail_index,
            "to_numpyro": lambda: law.to_numpyro().log_prob(x) + jnp.log(p.unit),
        }

    def check(self, law, p, r):
        super().check(law, p, r)
        x = p.x * p.unit
        close(np.exp([r.logpdf, r.logsf, r.logcdf]), [r.pdf, r.sf, r.cdf])
        close(r.hazard, r.pdf / r.sf)
        close(integral(lambda x: law.pdf(x * p.unit) * p.unit, *p.x[1:3]), r.sf[1] - r.sf[2], 1e-9)
        close(r.excess, law.sf(x[2] + x[:3]) / r.sf[2])
        close(r.to_numpyro, r.logpdf, absolute=1e-10)
        close(law.cdf(0), law.atom, absolute=1e-15)
        assert law.phases == 2
        assert np.isfinite([r.mean, r.var, r.moment]).tolist() == list(r.tail_index > [1, 2, 3])


class Plain(Continuous):
    classes = ("PhaseType",)

    def queries(self, law, p):
        s = p.rates[0] / p.unit * np.array([-30, 0.5], p.x.dtype)
        return super().queries(law, p) | {
            "mgf": lambda: law.mgf(s),
            "laplace": lambda: law.laplace(-s),
            "equilibrium": lambda: law.equilibrium().pdf(p.x * p.unit) * p.unit,
        }

    def check(self, law, p, r):
        super().check(law, p, r)
        pi, T, s = np.asarray(law.pi), np.asarray(law.T), 0.5 * p.rates[0] / p.unit
        close(r.mgf[1], law.atom + pi @ np.linalg.solve(-s * np.eye(2) - T, law.exit_rates))
        close(r.laplace, r.mgf)
        close(r.equilibrium, r.sf / r.mean)
        close(law.exit_rates, -T.sum(1))


class OnClock(Continuous):
    classes = ("InhomogeneousPhaseType",)
    accuracy = (1e-8, 0.0)
    accuracies = (
        dict.fromkeys(("sf", "cdf", "pdf", "quantile", "isf"), (1e-10, 0.0)) | Continuous.accuracies
    )

    def check(self, law, p, r):
        super().check(law, p, r)
        times = np.array([0.1, 2.0])
        sizes = law.unit * inputs.SIZE_AT[law.tail](times, law.power)
        close(law.sf(sizes), law.base.sf(times))


class Excess(Continuous):
    """What `excess` returns on a clock, from a threshold that few claims reach."""

    classes = ("excess()",)
    helpers = (check_twins,)
    batched = None
    accuracy = (1e-8, 0.0)

    def draw(self, random):
        claims = random.claims(self.tail)
        start, *ends = inputs.sizes(self.tail, claims, 12 + np.array([0, 1e-3, 0.2, 2, 10]))
        return claims | {"threshold": start, "x": np.array(ends) - start}

    def build(self, p):
        return inputs.law(p, self.tail).excess(p.threshold * p.unit)

    def check(self, law, p, r):
        super().check(law, p, r)
        whole = inputs.law(p, self.tail)
        close(r.sf, whole.sf(law.threshold + p.x * p.unit) / whole.sf(law.threshold))
        close([law.unit, law.power], [whole.unit, whole.power])
        check_twins(whole.excess([law.threshold] * 2), law)
        assert (law.tail, law.base.phases) == (self.tail, 2)


class Layer(Claim):
    """A layer that is `ordinary`, `remote`, remote and `narrow`, or `low` and mostly full."""

    classes = ("Layer",)
    accuracy = (1e-8, 0.0)
    float32 = (1e-3, 0.0)
    tail, place, slowest = None, "ordinary", (4.0, 9.0)

    def draw(self, random):
        claims = random.claims(self.tail, self.slowest)
        remote = self.place in ("remote", "narrow")
        decays = random.uniform(15, 30) if remote else random.spread(0.01, 1)
        start, end = inputs.sizes(self.tail, claims, [decays, decays + random.spread(0.5, 8)])
        width = end - start
        if self.place == "narrow":
            width *= random.spread(1e-9, 1e-3)
        if self.place == "low":
            start, width = 0.0, inputs.sizes(self.tail, claims, random.spread(1e-12, 1e-4))
        share = random.uniform(0.3, 1)
        unlimited = random.case == 3 and self.place in ("ordinary", "remote")
        terms = {"attachment": start, "limit": np.inf if unlimited else width, "share": share}
        return claims | terms | {"x": share * width * np.array([1e-3, 0.2, 0.9, 1.5])}

    def build(self, p):
        limit = jnp.where(
            p.limit < np.inf, jnp.where(p.limit < np.inf, p.limit, 0) * p.unit, np.inf
        )
        return ph.Layer(inputs.law(p, self.tail), p.attachment * p.unit, limit, p.share)

    def check(self, layer, p, r):
        super().check(layer, p, r)
        claims, cap = layer.claims, float(layer.share * layer.limit / p.unit)

        def reaching(function, x):
            return np.asarray(function(layer.attachment + x * p.unit / layer.share))

        close(r.sf, reaching(claims.sf, p.x) * (p.x < cap))
        assert (r.sample <= cap * (1 + 1e-15)).all()
        if self.derives:
            close(layer.retained().mean() / p.unit + r.mean, claims.mean() / p.unit, 1e-8)
        if cap < np.inf:
            close(r.moment, integral(lambda x: 3 * x**2 * reaching(claims.sf, x), 0, cap), 1e-8)
            # The variance is the integral of 2 cdf(x) sf(y) over x < y, in which nothing cancels.
            spread = integral(
                lambda x: reaching(claims.cdf, x) * layer.stop_loss(x * p.unit) / p.unit, 0, cap
            )
            close(r.var, 2 * spread, 1e-8)


class LayerOfLayer(Claim):
    accuracy = (1e-8, 0.0)
    float32 = (1e-3, 0.0)

    def draw(self, random):
        claims = random.claims("pareto", slowest=(0.5, 3))
        return claims | {"terms": random.uniform(0.3, 0.9, 3), "x": np.array([0.01, 0.1, 0.2, 9])}

    def build(self, p):
        start, limit, share = jnp.unstack(p.terms, axis=-1)
        inner = ph.Layer(inputs.law(p, "pareto"), start * p.unit, 20 * p.unit, share)
        return ph.Layer(inner, start * p.unit, limit * p.unit)

    def check(self, layer, p, r):
        super().check(layer, p, r)
        ends = layer.claims.stop_loss([layer.attachment, layer.attachment + layer.limit])
        close(r.mean, (ends[0] - ends[1]) / p.unit, 1e-9)


class Total(Loss):
    """A Poisson total in the even cases, and a negative binomial one in the others."""

    classes = ("AggregateLoss",)
    accuracy = (1e-6, 1e-14)
    float32 = (1e-2, 0.0)
    tail, limited = None, False

    def draw(self, random):
        claims, count = random.claims(self.tail), random.spread(3, 300)
        typical, limit = inputs.sizes(self.tail, claims, [0.7, 3.0])
        x = count * typical * np.array([0.3, 0.6, 0.9, 1.2])
        spread = random.case % 2 * random.spread(0.3, 5)
        return claims | {"count": count, "spread": spread, "limit": limit, "x": x}

    def build(self, p):
        claims = inputs.law(p, self.tail)
        claims = ph.Layer(claims, limit=p.limit * p.unit) if self.limited else claims
        return ph.AggregateLoss(claims, p.count, p.count * (1 + p.spread))

    def check(self, total, p, r):
        super().check(total, p, r)
        mean, variance = total.claims.mean() / p.unit, total.claims.var() / p.unit**2
        close(r.mean, total.count_mean * mean)
        close(r.var, total.count_mean * variance + total.count_variance * mean**2)
        second, third = variance + mean**2, total.claims.moment(3) / p.unit**3
        cumulant = p.count * (third + 3 * p.spread * mean * second + 2 * p.spread**2 * mean**3)
        close(r.moment, cumulant + 3 * r.var * r.mean + r.mean**3, 1e-9)


# Entries with one clock share their programs, so the places of a layer cost little.
_OF_LAYERS = {
    None: ("sf", "cdf", "moment", "sample"),
    "pareto": ("var", "tail_mean"),
    "weibull": ("limited_mean", "isf"),
}
ENTRIES = [
    Plain("PhaseType", derives=True),
    OnClock(
        "pareto", tail="pareto", slowest=(0.6, 5.0), transformed=("sf", "tail_index", "tail_mean")
    ),
    OnClock("burr", tail="burr", derives=True, transformed=("logpdf", "var", "sample")),
    OnClock("lognormal", tail="lognormal", transformed=("logcdf", "stop_loss", "hazard")),
    OnClock("weibull", tail="weibull", transformed=("pdf", "moment", "excess")),
    OnClock("gompertz", tail="gompertz", transformed=("logsf", "limited_mean", "isf")),
    Excess(
        "excess on a clock", tail="weibull", derives=True, transformed=("sf", "mean", "quantile")
    ),
    *(
        Layer(
            f"{place} layer of {tail or 'plain'} claims",
            tail=tail,
            place=place,
            derives=tail == "pareto" and place == "ordinary",
            transformed=queries if place == "ordinary" else ("var",),
            pure=place == "ordinary" or tail == "pareto",
            batched="sf" if place == "ordinary" else None,
        )
        for tail, queries in _OF_LAYERS.items()
        for place in ("ordinary", "remote", "narrow", "low")
    ),
    LayerOfLayer("layer of a layer", transformed=("mean", "cdf", "scale")),
    Total("total of plain claims", derives=True, transformed=("sf", "var", "sample", "moment")),
    Total(
        "total of burr claims",
        tail="burr",
        step=1e-3,  # A far `stop_loss` has noise of 1e-7, which a shorter step would magnify.
        transformed=("stop_loss", "mean", "limited_mean"),
        batched=None,
    ),
    Total(
        "total of limited pareto claims",
        tail="pareto",
        limited=True,
        smoothness=300,  # Atoms make `sf` jump, which the check's own integral does not know.
        transformed=("cdf", "tail_mean"),
        batched=None,
    ),
]
