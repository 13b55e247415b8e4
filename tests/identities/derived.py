"""Entries for the losses that are made from others, or from a user's function."""

import jax.numpy as jnp
import numpy as np
from identities import inputs
from identities.entry import close, integral
from identities.losses import Loss
from jax.scipy.special import ndtr

import phjax as ph


class Derived(Loss):
    """Pareto claims and two sizes, `low` and `high`. The two middle points lie between corners."""

    accuracy = (1e-8, 0.0)
    float32 = (1e-3, 0.0)

    def draw(self, random):
        claims = random.claims("pareto")
        decays = random.spread(0.05, 12 if random.case % 2 else 1)
        low, high = inputs.sizes("pareto", claims, [decays, decays + random.spread(0.5, 4)])
        terms = {"low": low, "high": high, "share": random.uniform(0.2, 0.8)}
        return claims | terms | {"x": self.points(low, high)}

    def points(self, low, high):
        return low + (high - low) * np.array([1e-3, 0.2, 0.9, 1.5])


class Truncated(Derived):
    def build(self, p):
        return inputs.law(p, "pareto").truncate(p.low * p.unit, p.high * p.unit)

    def check(self, law, p, r):
        super().check(law, p, r)
        whole = inputs.law(p, "pareto")
        first, last = whole.sf(np.array([p.low, p.high]) * p.unit)
        close(r.sf, np.maximum(whole.sf(p.x * p.unit) - last, 0) / (first - last))
        close(r.mean, p.low + integral(lambda x: law.sf(x * p.unit), p.low, p.high, 8), 1e-9)
        assert ((r.sample > p.low) & (r.sample <= p.high)).all()


class Retained(Derived):
    def points(self, low, high):
        return np.array([0.01 * low, 0.3 * low, 0.9 * low, high])

    def layer(self, p):
        return ph.Layer(inputs.law(p, "pareto"), p.low * p.unit, (p.high - p.low) * p.unit, p.share)

    def build(self, p):
        return self.layer(p).retained()

    def check(self, kept, p, r):
        super().check(kept, p, r)
        layer = self.layer(p)
        close(r.mean, (layer.claims.mean() - layer.mean()) / p.unit, 1e-9)
        # Both parts rise with the claim, so their quantiles add.
        levels = inputs.LEVELS
        close(r.quantile * p.unit + layer.quantile(levels), layer.claims.quantile(levels), 1e-9)


class Mixture(Derived):
    def parts(self, p):
        return ph.Layer(inputs.law(p, "pareto"), limit=p.high * p.unit), inputs.law(p)

    def build(self, p):
        return ph.mixture(jnp.stack([p.share, 1 - p.share], -1), self.parts(p))

    def check(self, law, p, r):
        super().check(law, p, r)
        weights, parts = np.array([p.share, 1 - p.share]), self.parts(p)
        close(r.sf, weights @ [part.sf(p.x * p.unit) for part in parts])
        close(r.moment, weights @ [part.moment(3) / p.unit**3 for part in parts], 1e-8)


class Predictive(Derived):
    batched = None

    def members(self, p):
        return inputs.law(p, "pareto").scale(jnp.stack([p.share, 1 - p.share, 2 * p.share]))

    def build(self, p):
        return self.members(p).predictive()

    def check(self, law, p, r):
        super().check(law, p, r)
        members = self.members(p)
        assert law.batch_shape == ()
        close(r.sf, members.sf(p.x * p.unit).mean(0))
        close(r.var, (members.var().mean() + members.mean().var()) / p.unit**2, 1e-8)


def lognormal(x, median, sigma):
    return ndtr(jnp.log(median / x) / sigma)


class UserLaw(Loss):
    accuracy = (1e-8, 0.0)
    # Its `cdf` is 1 less its `sf`.
    float32 = (1e-3, 1e-6)

    def draw(self, random):
        sigma = random.spread(0.05, 1.5)
        x = np.exp(sigma * np.array([-2, -0.3, 1, 5]))
        return {"sigma": sigma, "unit": random.unit(), "x": x}

    def build(self, p):
        return ph.from_survival(lognormal, p.unit, p.sigma)

    def check(self, law, p, r):
        super().check(law, p, r)
        close([r.mean, r.moment], np.exp(np.array([1, 9]) * p.sigma**2 / 2), 1e-9)


ENTRIES = [
    Truncated("truncated claims", transformed=("sf", "mean", "sample")),
    Retained("retained part of a claim", transformed=("cdf", "stop_loss")),
    Mixture("mixture of any losses", transformed=("quantile", "var")),
    Predictive("predictive law", transformed=("isf", "limited_mean")),
    UserLaw("law of the user's own", transformed=("tail_mean", "moment")),
]
