"""What a release offered: its signatures, its saved files and its results over the table.

With a release first on the path, `python tests/released/record.py FOLDER` writes them. A folder is
never written again, and the tests hold each later version against it.

| Folder | Written by | Holds |
| --- | --- | --- |
| `format_1/` | 1d5c352 | Signatures and files |
| `format_2/` | f50057e | Signatures, files and results |
"""

import dataclasses
import inspect
import json
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np

import phjax as ph

HERE = Path(__file__).parent
FORMATS = ("format_1", "format_2")
RESULTS = "Fit", "RegressionFit", "ArrivalFit", "GibbsState", "Posterior", "ArrivalPosterior"
# Results that f50057e had wrong, by a word in the name of their entry. `None` is all.
KNOWN_TO_BE_WRONG = {
    "likelihood of counts, exact": None,
    "likelihood of counts, weighted": None,
    "likelihood of counts, censored": None,
    "likelihood of counts, left-truncated": None,
    "remote layer": ("var", "moment"),
    "narrow layer": ("mean", "var", "moment", "stop_loss", "limited_mean", "tail_mean"),
    "low layer": ("var",),
}


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_values():
    """Every public name, and the classes that are reached only as results."""
    law = ph.exponential(1.0)
    return (
        {name: getattr(ph, name) for name in ph.__all__ if name != "plots"}
        | {f"plots.{name}": getattr(ph.plots, name) for name in ph.plots.__all__}
        | {"unconstrain()[1]": type(ph.unconstrain(law)[1])}
        | {"excess()": type(ph.InhomogeneousPhaseType(law, "pareto").excess(1.0))}
        | {"fit().candidates[0]": type(ph.fit([1.0, 2.0], 1).candidates[0])}
        | {"expected_statistics()": type(ph.expected_statistics(law, [1.0]))}
    )


def interface():
    """The parameters of each public function and method, and `None` for each attribute."""
    found = {}
    for name, value in public_values().items():
        # A result is not built by its user.
        if "()" not in name and name not in RESULTS:
            found[name] = parameters(value)
        if not inspect.isclass(value):
            continue
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        for member in sorted({*dir(value), *fields}):
            if member[0] != "_" or member in ("__call__", "__getitem__", "__iter__", "__len__"):
                method = None if member in fields else getattr(value, member)
                found[f"{name}.{member}"] = parameters(method) if callable(method) else None
    return found


def values():
    """One small value of each kind that `save` takes."""
    key, x, inf = jax.random.key(0), [0.3, 0.0, 0.7, 1.1, 2.5, 0.9, 0.9], np.inf
    P, sets = np.array([[0.1, 0.2, 0.3], [0, 0.5, 0], [0, 0, 0.4]]), [[1, 1, 0], [1, 0, 1]]
    grouped = ph.Observations([0, 0, 1, 2, 3], upper=[0, 1, 1, inf, 4], weights=[1, 3, 2, 1, 2])
    windows = ph.Observations(
        [0.5, 1.0, 2.0, 0.0, 1.2],
        upper=[0.5, 1.5, inf, 0.8, 1.2],
        weights=[1, 2, 0.5, 1, 3],
        left_truncation=[0, 0.5, 1, 0, 0.2],
        right_truncation=[inf, 9, inf, 7, inf],
    )
    pairs = [[1, 2], [2, 1], [3, 3], [0, 1], [4, 2]]
    run = {"draws": 4, "warmup": 3, "chains": 2}
    on_clock = ph.InhomogeneousPhaseType(ph.coxian([3.0, 2.0], [0.5]), "burr", 2.0, 1.5)
    heavy = 0.01 + np.random.RandomState(0).pareto(2.0, 60)
    covariates = {"age": np.cos(np.arange(60.0)), "site": ["east", "north", "west"] * 20}
    return {
        "continuous": ph.PhaseType([0.5, 0.2, 0.1], P - np.eye(3)),
        "float32_batch": ph.erlang(2, np.float32([1, 2, 3])),
        "invalid_member": jax.jit(ph.exponential)(np.array([1.0, -1.0])),
        "discrete": ph.DiscretePhaseType([0.5, 0.2, 0], P),
        "tiny_exit": ph.geometric(1e-17),
        "tiny_atom": ph.negative_binomial(3, 1e-7),
        "joint": ph.MultivariatePhaseType([0.8, 0.1, 0], P - np.eye(3), sets),
        "discrete_joint": ph.DiscreteMultivariatePhaseType([1, 0, 0], P, sets),
        "exact_values": ph.Observations(x),
        "censored_values": ph.Observations(x, censored=[0, 0, 1, 0, 1, 0, 0]),
        "truncated_values": windows,
        "pair_values": ph.Observations(pairs, weights=[1, 2, 1, 1, 3]),
        "prior": ph.Prior(beta=[1, 2], structure="canonical"),
        "hyperprior": ph.HyperPrior(r=2.0, structure="coxian").complete(2, x),
        "fit_of_orders": ph.fit(x, [1, 2]),
        "fit_of_tied_rates": ph.fit([1.0, 1.3, 0.6, 2.0, 1.1], 3, structure="hyper_erlang"),
        "fit_of_windows": ph.fit_mle(windows, ph.exponential(1.0)),
        "fit_with_a_note": ph.fit(ph.Observations([1.0, 1.5, 2.0, 4.0], left_truncation=1), 1),
        "fit_of_counts": ph.fit_discrete([0, 1, 1, 2, 5], 1),
        "fit_of_pairs": ph.fit_bivariate(pairs, (1, 1, 1)),
        "state": ph.gibbs_init(key, x, 2),
        "metropolis_state": ph.gibbs_step(key, ph.gibbs_init(key, x, 2, paths="metropolis"), x),
        "posterior": ph.gibbs(key, grouped, 2, prior=ph.Prior(), thin=2, **run),
        "metropolis_posterior": ph.gibbs(key, x, 2, paths="metropolis", **run),
        "on_a_clock": on_clock,
        "excess": on_clock.excess([0.5, 40.0]),
        "zeros_apart": ph.Observations([0, 0, 1], upper=[0, 1, 2], includes_zero=False),
        "prior_of_a_clock": ph.Prior(power=(2, 0.5)).complete(2, x, tail="burr"),
        "fit_of_tails": ph.fit(heavy, [1, 2], tail=[None, "pareto"], criterion="aic"),
        "fit_of_a_held_clock": ph.fit_em(heavy, on_clock),
        "regression": ph.fit_regression(heavy, covariates, 1, tail="weibull"),
        "regression_of_the_start": ph.fit_regression(
            heavy, {"age": covariates["age"]}, 2, effect="start", structure="hyperexponential"
        ),
        "posterior_of_a_clock": ph.gibbs(key, heavy, 1, tail="pareto", **run),
        "posterior_of_windows": ph.gibbs(
            key, ph.Observations(heavy, left_truncation=0.01), 1, **run
        ),
    }


_OF_LAWS_AND_CANDIDATES = (
    "pi T P sets atom exit_rates exit_probabilities base tail unit power threshold "
    "distribution log_likelihood"
)


def facts(value):
    """What a program can read from a value, as plain data."""
    if isinstance(value, jax.Array | np.ndarray):
        return {"dtype": value.dtype.name, "values": np.asarray(value).tolist()}
    if type(value).__name__ not in (*ph.__all__, "Excess", "Candidate"):
        is_of_candidates = isinstance(value, tuple) and any(hasattr(one, "bic") for one in value)
        return (
            dict(zip(map(str, range(len(value))), map(facts, value), strict=True))
            if is_of_candidates
            else value
        )
    names = {
        ph.Observations: "x upper weights censored left_truncation right_truncation includes_zero",
        ph.Prior: "beta nu zeta atom structure tail unit power",
        ph.HyperPrior: "beta nu r c d atom structure tail unit power",
        ph.Fit: "distribution log_likelihood converged steps history parameters structure "
        "comparison aic bic candidates",
        ph.RegressionFit: "coefficients standard_errors baseline log_likelihood converged "
        "parameters effect structure names center aic bic",
        ph.GibbsState: "distribution zeta acceptance_rate",
        ph.Posterior: "draws prior acceptance_rate thin",
    }.get(type(value), _OF_LAWS_AND_CANDIDATES)
    present = [name for name in names.split() if hasattr(value, name)]
    return {"class": type(value).__name__} | {name: facts(getattr(value, name)) for name in present}


def mean_error(fit):
    """A standard error, which needs the data and the tied rates that a fit keeps to itself."""
    return np.asarray(fit.standard_error(_mean)).tolist()


def _mean(law):
    return getattr(law, "baseline", law).mean()


def results():
    """For each entry of the table and each of its cases, the results that are worth keeping."""
    from identities.table import TABLE

    found = {}
    for name, entry in TABLE.items():
        wrong = next((names for word, names in KNOWN_TO_BE_WRONG.items() if word in name), ())
        if wrong is not None:
            cases = [entry.case(case)[2] for case in range(entry.cases)]
            kept = [query for query in entry.repeatable(cases[0]) if query not in wrong]
            found[name] = [{query: case[query].tolist() for query in kept} for case in cases]
    return found


@cache
def recorded_results():
    return json.loads((HERE / "format_2" / "results.json").read_text())


def _write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    _write(folder / "interface.json", interface())
    saved = values()
    for name, value in saved.items():
        ph.save(folder / f"{name}.npz", value)
    _write(folder / "facts.json", {name: facts(value) for name, value in saved.items()})
    fits = {name: value for name, value in saved.items() if hasattr(value, "standard_error")}
    _write(folder / "errors.json", {name: mean_error(fit) for name, fit in fits.items()})
    _write(folder / "results.json", results())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.path.append(str(HERE.parent))
    record(Path(sys.argv[1]))
