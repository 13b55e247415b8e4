"""Entries for what is built on totals: portfolios, layers of a total, treaties, and their rates."""

import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import Entry, at_most, close, key
from identities.inputs import LEVELS
from identities.losses import Loss, Total

import phjax as ph


class Portfolio(Total):
    """A total, and a single claim."""

    classes = ("Portfolio",)
    cases = 2

    def build(self, p):
        return ph.Portfolio([super().build(p), inputs.law(p)])

    def queries(self, book, p):
        levels = LEVELS.astype(p.x.dtype)
        return super().queries(book, p) | {"allocate": lambda: book.allocate(levels) / p.unit}

    def check(self, book, p, r):
        Loss.check(self, book, p, r)
        means = np.array([line.mean() / p.unit for line in book.lines])
        close(r.mean, means.sum())
        close(r.var, sum(line.var() / p.unit**2 for line in book.lines))
        close(r.allocate.sum(-1), r.tail_mean, 1e-6)
        at_most(np.broadcast_to(means, r.allocate.shape), r.allocate)


class LayerOfTotal(Total):
    classes = ()
    cases = 2

    def draw(self, random):
        total = super().draw(random)
        start, width = total["x"][0], total["x"][2]
        return total | {"start": start, "width": width, "x": width * np.array([0.01, 0.1, 0.4, 2])}

    def build(self, p):
        return ph.Layer(super().build(p), p.start * p.unit, p.width * p.unit)

    def check(self, layer, p, r):
        Loss.check(self, layer, p, r)
        total = layer.claims
        close(r.sf[:3], total.sf((p.start + p.x) * p.unit)[:3], 1e-6)
        ends = total.stop_loss(np.array([p.start, p.start + p.width]) * p.unit) / p.unit
        close(r.mean, ends[0] - ends[1], 1e-6)


class Treaty(Entry):
    """One reinstatement."""

    classes = ("Treaty",)
    accuracy = (1e-6, 1e-14)
    float32 = (1e-2, 0.0)
    transformed = ("premium", "simulate")

    def draw(self, random):
        claims = random.claims("pareto", slowest=(1.2, 4))
        start, end = inputs.sizes("pareto", claims, np.cumsum(random.spread(0.3, 2, 2)))
        terms = {"start": start, "limit": end - start, "price": random.uniform(0.3, 1.5)}
        return claims | terms | {"count": random.spread(1, 30), "kept": random.uniform(0.1, 1.9)}

    def build(self, p):
        total = ph.AggregateLoss(inputs.law(p, "pareto"), p.count)
        limit = p.limit * p.unit
        return ph.Treaty(total, p.start * p.unit, limit, p.kept * limit, [p.price])

    def queries(self, treaty, p):
        return {
            "premium": lambda: treaty.premium() / p.unit,
            "ceded": lambda: treaty.ceded.limited_mean(treaty.limit * jnp.arange(1.0, 3)) / p.unit,
            "simulate": lambda: jnp.stack(treaty.simulate(key(), 50)) / p.unit,
        }

    def check(self, treaty, p, r):
        reinstated, ceded = r.ceded
        close(r.premium * (1 + treaty.reinstatements[0] * reinstated / p.limit), ceded, 1e-6)
        layer = ph.Layer(treaty.total.claims, treaty.attachment, treaty.limit)
        whole = p.count * layer.mean() / p.unit
        at_most(ceded, whole)
        at_most(whole - treaty.aggregate_deductible / p.unit, ceded if whole < p.limit else np.inf)
        gross, paid, premium = r.simulate
        at_most(paid, np.minimum(gross, 2 * p.limit))
        close(premium, r.premium * (1 + p.price * np.minimum(paid / p.limit, 1)))
        twins = ph.Treaty(treaty.total, [treaty.attachment] * 2, treaty.limit)
        assert twins.batch_shape == (twins.__len__(),) == (2,)
        for one in (twins.__getitem__(1), *twins.__iter__()):
            assert one.attachment == treaty.attachment


class Rate(Entry):
    """With one key, the draws follow the exposure. Float32 has draws of its own."""

    constant = ("counts",)
    float32 = None

    def draw(self, random):
        exposure = random.uniform(0.5, 2, 6)
        counts = np.round(exposure * random.spread(0.1, 1e4))
        return {"counts": counts, "exposure": exposure, "unit": random.unit()}

    def build(self, p):
        return ph.sample_rate(key(), p.counts, p.exposure * p.unit, (2, 3))

    def queries(self, rates, p):
        return {"rates": lambda: rates * p.unit}

    def check(self, rates, p, r):
        close(r.rates, ph.sample_rate(key(), p.counts.sum(), p.exposure.sum(), (2, 3)))
        assert r.rates.shape == (2, 3) and (r.rates > 0).all()


ENTRIES = [
    Portfolio("portfolio", derives=True, transformed=("sf", "var", "sample")),
    LayerOfTotal("layer of a total", transformed=("mean",), batched=None),
    Treaty("treaty"),
    Rate("sample_rate"),
]
