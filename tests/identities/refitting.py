"""Entries for `refit`, and for the methods of a fit that stand on it."""

import jax.numpy as jnp
import numpy as np
from identities.entry import Entry, at_most, close, key
from identities.fitting import FORMS, observed
from scipy import stats

import phjax as ph


class Refit(Entry):
    """`refit` of a `start`, as a function of the unit, on one `form` of data."""

    cases = 2
    accuracy = (1e-8, 0.0)
    float32 = (2e-3, 0.0)

    def draw(self, random):
        return {"x": random.gamma(2, 1, 60) / random.gamma(2, 1 / 2, 60), "unit": random.unit()}

    def data(self, p):
        return observed(self.form, jnp.asarray(p.x), p.unit, 0.3).data

    def build(self, p):
        return ph.refit(self.start(p.unit), self.data(p))

    def queries(self, law, p):
        return {"sf": lambda: law.sf(3 * p.unit)}

    def check(self, law, p, r):
        data = self.data(p)
        at_most(ph.fit_mle(data, law).log_likelihood, ph.log_likelihood(law, data), 0, 1e-9)
        close(ph.refit(law, data).sf(3 * p.unit), r.sf, 1e-8)


class Refits(Entry):
    """The methods of a `Fit` on one `form` of data."""

    classes = ("Fit", "Observations")
    cases = 2
    accuracy = (1e-5, 1e-7)
    pure = False
    float32 = None

    def draw(self, random):
        return {"x": random.exponential(size=60), "unit": random.unit()}

    def data(self, p):
        return observed(self.form, p.x, p.unit, 0.3).data

    def build(self, p):
        return ph.fit(self.data(p), 1)

    def queries(self, fit, p):
        return {
            "bootstrap": lambda: fit.bootstrap(key(), 4).sf(p.unit),
            "influence": lambda: fit.influence(lambda law: law.sf(p.unit)),
            "goodness_of_fit": lambda: fit.goodness_of_fit(key(), 4).ks,
            "residuals": lambda: fit.residuals(),
        }

    def check(self, fit, p, r):
        data = self.data(p)
        # No fit depends on the scale of the weights.
        close(r.influence @ np.asarray(getattr(data, "weights", np.ones(60))), 0, 0, 1e-10)
        assert len(set(r.bootstrap)) == 4 and 0 < r.goodness_of_fit < 0.3
        assert stats.kstest(r.residuals, "norm").pvalue > 1e-4
        if isinstance(data, ph.Observations):
            halves = [data.__getitem__(slice(first, None, 2)) for first in (0, 1)]
            total = sum(ph.log_likelihood(fit.distribution, half) for half in halves)
            close(total, fit.log_likelihood, 1e-9)


class RegressionRefits(Entry):
    classes = ("RegressionFit",)
    cases = 2
    accuracy = (1e-5, 1e-7)
    pure = False
    float32 = None

    def draw(self, random):
        age, offset = random.normal(size=(2, 60))
        x = random.exponential(np.exp(age + offset))
        return {"x": x, "age": age, "offset": offset, "unit": random.unit()}

    def build(self, p):
        return ph.fit_regression(p.x * p.unit, p.age, [1], offset=p.offset)

    def queries(self, fit, p):
        return {
            "bootstrap": lambda: fit.bootstrap(key(), 4).coefficients,
            "influence": lambda: fit.influence(lambda fit: fit.coefficients),
            "residuals": lambda: fit.residuals(),
        }

    def check(self, fit, p, r):
        robust = fit.standard_error(lambda fit: fit.coefficients, robust=True)
        close(np.linalg.norm(r.influence, axis=0), robust, 1e-4)
        means = fit.predict(p.age, p.offset).mean()
        close(stats.norm.logsf(r.residuals), -p.x * p.unit / means, 1e-8)
        means = fit.bootstrap(key(), 4).predict([0.0, 1.0], 0.0).mean()
        close(np.diff(np.log(means)), r.bootstrap, 1e-8)
        close([fit.comparison[0][3], fit.candidates[0].bic], fit.bic)


ENTRIES = [
    Refit("refit, exact", form="exact", start=lambda unit: ph.exponential(1 / unit)),
    Refit(
        "refit on a clock, truncated",
        form="truncated",
        start=lambda unit: ph.InhomogeneousPhaseType(ph.exponential(unit / unit), "weibull", unit),
    ),
    *(Refits(f"refits, {form}", form=form) for form in FORMS),
    RegressionRefits("refits of a regression"),
]
