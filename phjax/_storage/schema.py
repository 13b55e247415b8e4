"""Format 3: the kinds of value that a file can hold, and the names of their fields.

These names belong to the format and never change. The classes and attributes that they map to may.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._aggregate import AggregateLoss, Portfolio, Treaty
from .._aggregate.portfolio import PredictivePortfolio
from .._bayes import ArrivalPosterior, ArrivalPrior, GibbsState, HyperPrior, Posterior, Prior
from .._bayes.paths import StoredPaths
from .._bayes.runs import SamplerRun
from .._core.inputs import unchecked
from .._data import Counts, Observations, Rows
from .._data.covariates import Column
from .._distributions import (
    DiscreteMultivariatePhaseType,
    DiscretePhaseType,
    InhomogeneousPhaseType,
    Layer,
    MultivariatePhaseType,
    PhaseType,
)
from .._distributions.chains.chain_law import ChainLaw
from .._distributions.chains.complements import Complements
from .._distributions.derived import Mixture, Predictive, Retained, Truncated
from .._distributions.excess import Excess
from .._distributions.multivariate.joint import MultivariateLaw
from .._fitting import ArrivalFit, Fit, RegressionFit
from .._fitting.refitting.goodness_of_fit import GoodnessOfFit
from .._fitting.results.candidates import Candidate
from .._fitting.results.prediction import RegressionBootstrap
from .._processes import ArrivalProcess
from . import checks

Fields = dict[str, Any]


class Kind(NamedTuple):
    """A class, the way from a value to its fields and back, and what both ways require of it."""

    cls: type
    fields: Callable[[Any], Fields]
    value: Callable[[Fields], Any]
    check: Callable[[Any], None]


def _record(
    cls: type, same: str, check: Callable[[Any], None] = lambda _: None, **renamed: str
) -> Kind:
    """For a class whose attributes are stored as they are: under the `same` name, or `renamed`."""
    attributes = {name: name for name in same.split()} | renamed
    assert set(attributes.values()) == {field.name for field in dataclasses.fields(cls)}, cls

    def value(fields: Fields) -> Any:
        if fields.keys() != attributes.keys():
            raise ValueError(f"it has the fields {list(fields)} in place of {list(attributes)}")
        return unchecked(cls, **{attributes[name]: part for name, part in fields.items()})

    return Kind(
        cls, lambda x: {k: getattr(x, name) for k, name in attributes.items()}, value, check
    )


def _law(cls: type[ChainLaw]) -> Kind:
    """The atom and the exits are stored too, since a tiny one cannot be read off the rest."""
    matrix = "P" if cls._discrete else "T"
    joint = issubclass(cls, MultivariateLaw)

    def fields(law: Any) -> Fields:
        law = law._broadcasted()
        parts = {"pi": law.pi, matrix: law._matrix, "atom": law._complements.atom}
        parts |= {
            "exits": law._complements.exits,
            "invalid_members": checks.invalid_members(law.pi),
        }
        return parts | ({"sets": law._sets} if joint else {})

    def value(fields: Fields) -> Any:
        pi = fields["pi"]
        atom = fields["atom"]
        exits = fields["exits"]
        shapes = atom.shape, exits.shape, fields[matrix].shape
        if shapes != (pi.shape[:-1], pi.shape, (*pi.shape, pi.shape[-1])):
            raise ValueError("the arrays of a distribution differ in size")
        if checks.invalid_members(pi) != fields["invalid_members"]:
            raise ValueError("`pi` holds NaN where none was saved")
        parts = {matrix: fields[matrix]} | ({"_sets": fields["sets"]} if joint else {})
        return unchecked(cls, pi=pi, _complements=Complements.of(atom, exits), **parts)

    return Kind(cls, fields, value, checks.law)


_COLUMNS = ("lower", "upper", "left", "right", "weights", "mean_weights", "covariates", "offset")


def _rows(fields: Fields) -> Rows:
    *events, means, covariates, offset = (jax.tree.map(np.asarray, fields.get(k)) for k in _COLUMNS)
    rows = Rows.concrete(*events)
    return dataclasses.replace(rows, mean_weights=means, covariates=covariates, offset=offset)


def _composite(cls: type, same: str, check: Callable[[Any], None]) -> Kind:
    """For what is made of losses, and of numbers for each member of its batch."""
    kind = _record(cls, same, check)
    return kind._replace(fields=lambda law: kind.fields(law._broadcasted()))


def _regression() -> Kind:
    same = "coefficients standard_errors baseline log_likelihood converged parameters effect"
    names = {"center": "_center", "columns": "_columns", "data": "_rows", "tied_phases": "_ties"}
    names |= {"criterion": "_criterion", "given_data": "_given_rows", "mean_offset": "_mean_offset"}
    same += " structure comparison candidates"
    return _with_covariates(_record(RegressionFit, same, checks.regression, **names))


def _regression_bootstrap() -> Kind:
    names = {name: f"_{name}" for name in ("effect", "columns", "center", "has_offset")}
    same = "coefficients baseline"
    return _with_covariates(_record(RegressionBootstrap, same, checks.replicates, **names))


def _with_covariates(kind: Kind) -> Kind:
    """For a class with the fields "columns" and "center"."""

    def value(fields: Fields) -> Any:
        columns = tuple(Column(*column) for column in fields["columns"])
        return kind.value(fields | {"columns": columns, "center": np.asarray(fields["center"])})

    return kind._replace(value=value)


KINDS: dict[str, Kind] = {
    "PhaseType": _law(PhaseType),
    "DiscretePhaseType": _law(DiscretePhaseType),
    "MultivariatePhaseType": _law(MultivariatePhaseType),
    "DiscreteMultivariatePhaseType": _law(DiscreteMultivariatePhaseType),
    "InhomogeneousPhaseType": _composite(
        InhomogeneousPhaseType, "base tail unit power", checks.on_clock
    ),
    "InhomogeneousExcess": _composite(Excess, "base tail unit power threshold", checks.on_clock),
    "Layer": _composite(Layer, "claims attachment limit share", checks.layer),
    "AggregateLoss": _composite(AggregateLoss, "claims count_mean count_variance", checks.total),
    "Truncated": _composite(Truncated, "claims left right", checks.truncated),
    "Retained": _composite(Retained, "claims attachment limit share", checks.layer),
    "Mixture": _composite(Mixture, "weights components", checks.mixed),
    "Predictive": _composite(Predictive, "members", checks.predictive),
    "Portfolio": _composite(Portfolio, "lines", checks.portfolio),
    "PredictivePortfolio": _composite(PredictivePortfolio, "members", checks.predictive),
    "Treaty": _composite(
        Treaty, "total attachment limit aggregate_deductible reinstatements", checks.treaty
    ),
    "Observations": _record(
        Observations,
        "x upper weights left_truncation right_truncation includes_zero",
        checks.observations,
        may_hold_tails="_tails",
        may_hold_intervals="_intervals",
    ),
    "Events": Kind(Rows, lambda rows: {k: getattr(rows, k) for k in _COLUMNS}, _rows, checks.rows),
    "Fit": _record(
        Fit,
        "distribution log_likelihood converged steps history parameters structure comparison "
        "candidates",
        checks.fit,
        data="_rows",
        tied_phases="_ties",
        criterion="_criterion",
        fits_clock="_fits_clock",
        given_data="_given_rows",
    ),
    "Prior": _record(Prior, "beta nu atom structure unit power tail zeta"),
    "HyperPrior": _record(HyperPrior, "beta nu atom structure unit power tail r c d"),
    "Candidate": _record(Candidate, "phases distribution log_likelihood aic bic"),
    "RegressionFit": _regression(),
    "RegressionBootstrap": _regression_bootstrap(),
    "GoodnessOfFit": _record(GoodnessOfFit, "ks ks_pvalue ad ad_pvalue replicates"),
    "GibbsState": _record(GibbsState, "distribution zeta acceptance_rate", paths="_paths"),
    "Posterior": _record(Posterior, "draws prior", accepted="_acceptance_rates", sampler="_run"),
    "Sampler": _record(
        SamplerRun,
        "seeds states sweeps warmup thin annealed",
        lambda run: checks.counted(run.rows),
        data="rows",
    ),
    "SamplerPaths": _record(StoredPaths, "x first last times jumps steps"),
    "ArrivalProcess": _record(ArrivalProcess, "D0 D1", checks.arrivals),
    "Counts": _record(Counts, "counts lengths", checks.counts),
    "ArrivalFit": _record(
        ArrivalFit,
        "process log_likelihood converged parameters structure comparison",
        checks.arrival_fit,
        data="_data",
    ),
    "ArrivalPrior": _record(
        ArrivalPrior, "rate switching rate_spread switching_spread", checks.arrival_prior
    ),
    "ArrivalPosterior": _record(
        ArrivalPosterior, "draws prior thin", checks.arrival_posterior, warmup="_warmup"
    ),
}
NAMES = {kind.cls: name for name, kind in KINDS.items()}
