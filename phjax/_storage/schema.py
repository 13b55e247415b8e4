"""Format 2: the kinds of value that a file can hold, and the names of their fields.

These names belong to the format and never change. The classes and attributes that they map to may.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._bayes import GibbsState, HyperPrior, Posterior, Prior
from .._bayes.chains import Chains
from .._bayes.metropolis import Paths
from .._data import Observations, Rows
from .._data.covariates import Column
from .._distributions import (
    DiscreteMultivariatePhaseType,
    DiscretePhaseType,
    InhomogeneousPhaseType,
    MultivariatePhaseType,
    PhaseType,
)
from .._distributions.absorbing import Absorbing
from .._distributions.ends import Ends
from .._distributions.inhomogeneous import Excess
from .._distributions.joint import Joint
from .._fitting import Fit, RegressionFit
from .._fitting.candidates import Candidate
from .._inputs import unchecked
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


def _law(cls: type[Absorbing]) -> Kind:
    """The atom and the exits are stored too, since a tiny one cannot be read off the rest."""
    matrix, joint = "P" if cls._discrete else "T", issubclass(cls, Joint)

    def fields(law: Any) -> Fields:
        law = law._mended()
        parts = {"pi": law.pi, matrix: law._matrix, "atom": law._ends.atom}
        parts |= {"exits": law._ends.exits, "invalid_members": checks.invalid_members(law.pi)}
        return parts | ({"sets": law._sets} if joint else {})

    def value(fields: Fields) -> Any:
        pi, atom, exits = fields["pi"], fields["atom"], fields["exits"]
        shapes = atom.shape, exits.shape, fields[matrix].shape
        if shapes != (pi.shape[:-1], pi.shape, (*pi.shape, pi.shape[-1])):
            raise ValueError("the arrays of a distribution differ in size")
        if checks.invalid_members(pi) != fields["invalid_members"]:
            raise ValueError("`pi` holds NaN where none was saved")
        parts = {matrix: fields[matrix]} | ({"_sets": fields["sets"]} if joint else {})
        return unchecked(cls, pi=pi, _ends=Ends.of(atom, exits), **parts)

    return Kind(cls, fields, value, checks.law)


_COLUMNS = ("lower", "upper", "left", "right", "weights", "mean_weights", "covariates")


def _rows(fields: Fields) -> Rows:
    *columns, means, covariates = (jax.tree.map(np.asarray, fields.get(k)) for k in _COLUMNS)
    return dataclasses.replace(Rows.concrete(*columns), mean_weights=means, covariates=covariates)


def _clocked(cls: type, same: str) -> Kind:
    kind = _record(cls, same, checks.clocked)
    return kind._replace(fields=lambda law: kind.fields(law._mended()))


def _regression() -> Kind:
    same = "coefficients standard_errors baseline log_likelihood converged parameters effect"
    names = {"center": "_center", "columns": "_columns", "data": "_rows", "tied_phases": "_ties"}
    kind = _record(RegressionFit, f"{same} structure", checks.regression, **names)

    def value(fields: Fields) -> Any:
        columns = tuple(Column(*column) for column in fields["columns"])
        return kind.value(fields | {"columns": columns, "center": np.asarray(fields["center"])})

    return kind._replace(value=value)


KINDS: dict[str, Kind] = {
    "PhaseType": _law(PhaseType),
    "DiscretePhaseType": _law(DiscretePhaseType),
    "MultivariatePhaseType": _law(MultivariatePhaseType),
    "DiscreteMultivariatePhaseType": _law(DiscreteMultivariatePhaseType),
    "InhomogeneousPhaseType": _clocked(InhomogeneousPhaseType, "base tail unit power"),
    "InhomogeneousExcess": _clocked(Excess, "base tail unit power threshold"),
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
    ),
    "Prior": _record(Prior, "beta nu atom structure unit power tail zeta"),
    "HyperPrior": _record(HyperPrior, "beta nu atom structure unit power tail r c d"),
    "Candidate": _record(Candidate, "phases distribution log_likelihood aic bic"),
    "RegressionFit": _regression(),
    "GibbsState": _record(GibbsState, "distribution zeta acceptance_rate", paths="_paths"),
    "Posterior": _record(Posterior, "draws prior", accepted="_accepted", sampler="_chains"),
    "Sampler": _record(Chains, "seeds states sweeps warmup thin annealed", data="rows"),
    "SamplerPaths": _record(Paths, "x first last times jumps steps"),
}
NAMES = {kind.cls: name for name, kind in KINDS.items()}
