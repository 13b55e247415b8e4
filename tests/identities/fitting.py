"""Entries for likelihoods and fits. Fits are recorded by their log-likelihood."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from identities import inputs
from identities.entry import Entry, at_most, close
from scipy import stats

import phjax as ph

ROWS = 8
FORMS = ("exact", "weighted", "censored", "grouped", "left-truncated", "truncated")


def observed(form, x, unit, step):
    """Values as data of some form, and the lower and upper bounds and the window of each row."""
    row, inf = np.arange(len(x)), np.inf
    upper, left, right, options = x, 0.0, inf, {}
    if form == "weighted":
        upper = x = jnp.where(row == 0, 0, x)
        options = {"weights": (1 + row % 3).astype(x.dtype)}
    elif form == "censored":
        upper, options = jnp.where(row % 3 == 0, inf, x), {"censored": row % 3 == 0}
    elif form in ("grouped", "truncated"):
        upper = jnp.where(row % 3 == 0, x + 2 * step, x)
        x = jnp.where((row == 0) & (form == "grouped"), 0, x)
        options = {"upper": upper * unit, "includes_zero": True}
    if form.endswith("truncated"):
        left = options["left_truncation"] = x.min() * unit * (1 if step == 1 else 0.5)
    if form == "truncated":
        right = options["right_truncation"] = (x.max() + 3 * step) * unit
    data = x * unit if form == "exact" else ph.Observations(x * unit, **options)
    return SimpleNamespace(data=data, lower=x * unit, upper=upper * unit, left=left, right=right)


def own_log_likelihoods(law, rows):
    """The log-likelihood of each row, from the law's own density and survival function."""
    lower, upper = np.asarray(rows.lower), np.asarray(rows.upper)
    is_count = hasattr(law, "pmf")
    if lower.ndim == 2:
        return np.asarray(law.logpmf(lower) if is_count else law.logpdf(lower))
    points = law.pmf(lower) if is_count else np.where(lower == 0, law.atom, law.pdf(lower))
    intervals = law.sf(np.where(lower == 0, -1, lower)) - law.sf(upper)
    window = law.sf(rows.left - int(is_count) if rows.left else -1) - law.sf(rows.right)
    weights = getattr(rows.data, "weights", 1)
    return np.log(np.where(lower == upper, points, intervals) / window) * weights


class Likelihood(Entry):
    """`log_likelihood` and the steps of EM, for one `kind` of law and one `form` of data."""

    classes = ("Observations", "expected_statistics()")
    accuracy = (1e-9, 1e-9)
    float32 = (5e-4, 5e-4)
    kind, form = "plain", "exact"

    @property
    def is_count(self):
        return self.kind in ("counts", "pairs of counts")

    @property
    def constant(self):
        return ("x", "unit") if self.is_count else ("x",)

    def draw(self, random):
        if "pairs" in self.kind:
            chain, x = inputs.pair_chain(random), random.randint(1, 5, (ROWS, 2))
        else:
            chain, x = random.claims("burr", slowest=(0.3, 2)), random.spread(0.02, 6, ROWS)
        chain["starts"][-1] = 0.1
        if self.is_count:
            return chain | {"x": np.ceil(x), "unit": 1.0}
        return chain | {"x": x, "unit": random.unit()}

    def build(self, p):
        if "pairs" in self.kind:
            return inputs.pair_law(p, self.is_count)
        if self.is_count:
            return inputs.count_law(p)
        return inputs.law(p, None if self.kind == "plain" else self.kind)

    def rows(self, p):
        if "pairs" not in self.kind:
            return observed(self.form, jnp.asarray(p.x), p.unit, 1 if self.is_count else 0.3)
        x = p.x * p.unit
        return SimpleNamespace(data=x, lower=x, upper=x)

    def queries(self, law, p):
        rows = self.rows(p)
        data = rows.data
        dimensions = (rows.lower == rows.upper) & (rows.upper > 0)
        if "pairs" in self.kind:
            dimensions = jnp.where(p.x[:, 0] == p.x[:, 1], 1, 2)
        weights = getattr(data, "weights", 1)
        units = dimensions.astype(p.x.dtype) * weights * jnp.log(p.unit)
        return {
            "log_likelihood": lambda: ph.log_likelihood(law, data) + units.sum(),
            "pointwise": lambda: ph.log_likelihood(law, data, pointwise=True) + units,
            "em_step": lambda: ph.log_likelihood(ph.em_step(law, data), data) + units.sum(),
            "expected_statistics": lambda: ph.expected_statistics(law, data).jumps,
        }

    def check(self, law, p, r):
        rows = self.rows(p)
        expected = own_log_likelihoods(law, rows)
        close(ph.log_likelihood(law, rows.data, pointwise=True), expected, 1e-9)
        close(r.log_likelihood, r.pointwise.sum())
        at_most(r.log_likelihood, r.em_step)
        seen = ph.expected_statistics(law, rows.data)
        if self.form in ("exact", "weighted", "grouped"):
            # Every path that enters a phase leaves it.
            close(seen.starts + seen.jumps.sum(0), seen.exits + seen.jumps.sum(1), 1e-9)
        if self.form == "exact" and self.kind != "burr":
            close(seen.times.sum(), np.reshape(rows.lower, (ROWS, -1)).max(1).sum(), 1e-9)
            close(ph.em_step(law, rows.data).mean(), np.mean(rows.lower, 0), 1e-9)
        if isinstance(data := rows.data, ph.Observations):
            assert data.__len__() == len(data.weights) == ROWS
            close([data.x, data.upper], [rows.lower, rows.upper])
            close(data.censored, np.asarray(rows.upper) == np.inf)
            for given, kept in (
                (rows.left, data.left_truncation),
                (rows.right, data.right_truncation),
            ):
                assert kept is None if given in (0, np.inf) else (kept == given).all()
            assert (data.includes_zero is None) == (self.form not in ("grouped", "truncated"))


class Vectors(Entry):
    """`unconstrain`, and the function that it returns."""

    classes = ("unconstrain()[1]",)
    accuracy = (1e-10, 1e-12)
    float32 = (5e-4, 1e-5)

    def draw(self, random):
        return {"vector": random.normal(size=5)}

    def build(self, p):
        with jax.ensure_compile_time_eval():
            law = ph.InhomogeneousPhaseType(ph.coxian([2.0, 1.0], [0.5]), "burr", 2.0, 3.0)
            return ph.unconstrain(law)[1]

    def queries(self, constrain, p):
        return {
            "constrain": lambda: constrain.__call__(p.vector).sf(1.0),
            "log_jacobian": lambda: constrain.log_jacobian(p.vector),
        }

    def check(self, constrain, p, r):
        close(ph.unconstrain(constrain(p.vector))[0], p.vector, absolute=1e-12)
        close(r.log_jacobian, p.vector.sum())


class Moments(Entry):
    pure = False
    float32 = None

    def draw(self, random):
        return {"shape": random.spread(0.3, 9), "unit": random.unit()}

    def build(self, p):
        return ph.match_moments(np.cumprod((p.shape + np.arange(3)) * p.unit))

    def queries(self, law, p):
        return {"moments": lambda: np.array([law.moment(k) / p.unit**k for k in (1, 2, 3)])}

    def check(self, law, p, r):
        close(r.moments, np.cumprod(p.shape + np.arange(3)))


def saved_and_loaded(value):
    with tempfile.TemporaryDirectory() as folder:
        ph.save(Path(folder) / "value.npz", value)
        return ph.load(Path(folder) / "value.npz")


def check_result(fit, size):
    """What holds of a fit of either kind."""
    assert fit.converged
    close(fit.aic, 2 * fit.parameters - 2 * fit.log_likelihood)
    close(fit.bic, np.log(size) * fit.parameters - 2 * fit.log_likelihood)
    jax.tree.map(np.testing.assert_array_equal, saved_and_loaded(fit), fit)


class Fitted(Entry):
    """A `fitter`, as a function of the data and the unit, on one `form` of data."""

    classes = ("Fit", "fit().candidates[0]")
    helpers = (check_result,)
    cases = 2
    accuracy = (0.0, 1e-3)
    pure = False
    float32 = None
    form, kind = "exact", "amounts"

    def draw(self, random):
        x = random.gamma(2, 1, 120) / random.gamma(3, 1 / 3, 120)
        if self.kind == "pairs":
            x = np.minimum(random.exponential(size=(60, 1)), random.exponential(size=(60, 2)))
        return {"x": np.ceil(x)} if self.kind == "counts" else {"x": x, "unit": random.unit()}

    def rows(self, p):
        if self.kind == "pairs":
            return SimpleNamespace(data=p.x * p.unit, lower=p.x * p.unit, upper=p.x * p.unit)
        return observed(self.form, p.x, p.unit, 1 if self.kind == "counts" else 0.3)

    def build(self, p):
        return self.fitter(self.rows(p).data, p.unit)

    def queries(self, fit, p):
        rows = self.rows(p)
        dimensions = (rows.lower == rows.upper) & (rows.upper > 0)
        if self.kind == "pairs":
            dimensions = 2 - (p.x[:, 0] == p.x[:, 1])
        units = np.sum(np.asarray(dimensions) * np.asarray(getattr(rows.data, "weights", 1)))
        return {"log_likelihood": lambda: fit.log_likelihood + units * np.log(p.unit)}

    def check(self, fit, p, r):
        rows, law = self.rows(p), fit.distribution
        close(fit.log_likelihood, own_log_likelihoods(law, rows).sum(), 1e-9)
        check_result(fit, np.sum(getattr(rows.data, "weights", np.ones(len(p.x)))))
        close(fit.history[fit.steps], fit.log_likelihood)
        assert fit.tail == getattr(law, "tail", None) and fit.structure
        for one in fit.candidates:
            close(one.log_likelihood, own_log_likelihoods(one.distribution, rows).sum(), 1e-9)
            at_most(fit.bic, one.bic)
            close(one.mean, one.distribution.mean())
            close(one.tail_index, getattr(one.distribution, "tail_index", np.inf))
            assert one.phases >= one.distribution.phases and one.aic < one.bic
        assert not fit.comparison or min(row[3] for row in fit.comparison) == fit.bic
        if self.form == "exact" and fit.tail is None:
            close(law.mean(), np.mean(rows.lower, 0), 1e-4)
        if law.phases == 1 and self.form == "exact" and fit.tail is None:
            close(fit.standard_error(lambda law: law.mean()), law.mean() / len(p.x) ** 0.5, 1e-5)


class Density(Entry):
    cases = 2
    accuracy = (0.0, 1e-6)
    pure = False
    float32 = None

    def draw(self, random):
        return {"shape": random.uniform(1.1, 1.9), "unit": random.spread(1e-9, 1e9)}

    def build(self, p):
        return ph.fit_density(stats.gamma(p.shape, scale=p.unit).pdf, 2)

    def queries(self, fit, p):
        return {"log_likelihood": lambda: fit.log_likelihood + np.log(p.unit)}

    def check(self, fit, p, r):
        close(fit.distribution.mean(), p.shape * p.unit, 1e-4)
        assert 0 < -stats.gamma(p.shape).entropy() - r.log_likelihood < 0.01


class Regression(Entry):
    classes = ("RegressionFit",)
    helpers = (check_result,)
    cases = 2
    accuracy = (0.0, 1e-3)
    pure = False
    float32 = None

    def draw(self, random):
        age, site = random.normal(size=150), random.randint(0, 2, 150)
        slow = random.uniform(size=150) < 1 / (1 + np.exp(-age - site / 2))
        x = random.exponential(size=150) * np.where(slow, 12, 1)
        return {"x": x, "age": age, "site": site, "unit": random.unit()}

    def covariates(self, p):
        return {"age": p.age, "site": np.where(p.site > 0, "north", "east")}

    def build(self, p):
        data = ph.Observations(p.x * p.unit, censored=p.x > 20)
        return ph.fit_regression(data, self.covariates(p), **self.options)

    def queries(self, fit, p):
        return {"log_likelihood": lambda: fit.log_likelihood + (p.x <= 20).sum() * np.log(p.unit)}

    def check(self, fit, p, r):
        check_result(fit, len(p.x))
        laws, x = fit.predict(self.covariates(p)), p.x * p.unit
        densities, tails = jax.vmap(lambda law, x: (law.logpdf(x), law.logsf(x)))(laws, x)
        close(fit.log_likelihood, np.where(p.x > 20, tails, densities).sum(), 1e-9)
        close(fit.center, [p.age.mean(), p.site.mean()])
        close(fit.predict(fit.center).sf(p.unit), fit.baseline.sf(p.unit))
        close(fit.standard_error(lambda fit: fit.coefficients), fit.standard_errors, 1e-3)
        assert fit.names == ("age", "site[north]") and fit.structure
        assert (fit.effect, fit.tail) == (self.options["effect"], self.options.get("tail"))


def _start(unit):
    return ph.coxian(np.array([2.0, 1.0]) / unit, [0.9])


ENTRIES = [
    *(
        Likelihood(
            f"likelihood of {kind}, {form}",
            kind=kind,
            form=form,
            transformed=None if form == "exact" and kind == "plain" else ("log_likelihood",),
            pure=form in ("exact", "truncated") or (kind, form) == ("plain", "censored"),
        )
        for kind, forms in {
            "plain": FORMS,
            "counts": FORMS,
            "burr": FORMS,
            "pairs": FORMS[:1],
            "pairs of counts": FORMS[:1],
        }.items()
        for form in forms
    ),
    Vectors("unconstrain"),
    Moments("match_moments"),
    Fitted("fit of two orders", fitter=lambda x, _: ph.fit(x, [1, 2])),
    *(Fitted(f"fit, {form}", form=form, fitter=lambda x, _: ph.fit(x, 1)) for form in FORMS),
    Fitted("fit of a tail", fitter=lambda x, _: ph.fit(x, 1, tail=["burr", "weibull"])),
    Fitted("fit_em", fitter=lambda x, unit: ph.fit_em(x, ph.exponential(1 / unit))),
    Fitted("fit_mle", fitter=lambda x, unit: ph.fit_mle(x, _start(unit))),
    Fitted(
        "fit_mle with optax",
        fitter=lambda x, unit: ph.fit_mle(x, ph.exponential(1 / unit), optax.adam(0.05)),
    ),
    Fitted("fit_discrete", kind="counts", fitter=lambda x, _: ph.fit_discrete(x, 2)),
    Fitted("fit_bivariate", kind="pairs", fitter=lambda x, _: ph.fit_bivariate(x, (1, 1, 1))),
    Density("fit_density"),
    Regression("regression of time", options={"phases": 1, "effect": "time", "tail": "weibull"}),
    Regression("regression of intensity", options={"phases": 1, "effect": "intensity"}),
    Regression(
        "regression of the start",
        options={"phases": 2, "effect": "start", "structure": "hyperexponential"},
    ),
]
