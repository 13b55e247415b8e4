"""What release 0.1.0 offered. Run by that release, this wrote `interface.json` and `files/`.

Those are never written again. The tests hold each later version against them.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import jax
import numpy as np

import phjax as ph

HERE = Path(__file__).parent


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
        | {"expected_statistics()": type(ph.expected_statistics(law, [1.0]))}
    )


def interface():
    """The parameters of each public function and method, and `None` for each attribute."""
    found = {}
    for name, value in public_values().items():
        # A result is not built by its user.
        if "()" not in name and name not in ("Fit", "GibbsState", "Posterior"):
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
    }


def facts(value):
    """What a program can read from a value, as plain data."""
    if isinstance(value, jax.Array | np.ndarray):
        return {"dtype": value.dtype.name, "values": np.asarray(value).tolist()}
    if type(value).__name__ not in ph.__all__:
        return value
    names = {
        ph.Observations: "x upper weights censored left_truncation right_truncation",
        ph.Prior: "beta nu zeta atom structure",
        ph.HyperPrior: "beta nu r c d atom structure",
        ph.Fit: "distribution log_likelihood converged steps history parameters structure "
        "comparison aic bic",
        ph.GibbsState: "distribution zeta acceptance_rate",
        ph.Posterior: "draws prior acceptance_rate",
    }.get(type(value), "pi T P sets atom exit_rates exit_probabilities")
    present = [name for name in names.split() if hasattr(value, name)]
    return {"class": type(value).__name__} | {name: facts(getattr(value, name)) for name in present}


def mean_error(fit):
    """A standard error, which needs the data and the tied rates that a fit keeps to itself."""
    return np.asarray(fit.standard_error(_mean)).tolist()


def _mean(law):
    return law.mean()


def _write(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _write("interface.json", interface())
    saved = values()
    for name, value in saved.items():
        ph.save(HERE / "files" / f"{name}.npz", value)
    _write("files/facts.json", {name: facts(value) for name, value in saved.items()})
    fits = {name: value for name, value in saved.items() if isinstance(value, ph.Fit)}
    _write("files/errors.json", {name: mean_error(fit) for name, fit in fits.items()})
