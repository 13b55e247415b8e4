"""From format 1 to format 2."""

import jax.numpy as jnp
import numpy as np

from .._core.inputs import Numbers
from .._data import concrete_rows
from .._data.rows import BELOW_ZERO
from .._distributions.chains.complements import Complements
from .checks import invalid_members
from .schema import Fields

_CLASSES = {"Chains": "Sampler", "Records": "Events", "Paths": "SamplerPaths"}
_FIELDS = {
    "_sets": "sets",
    "_tails": "may_hold_tails",
    "_intervals": "may_hold_intervals",
    "_data": "data",
    "_ties": "tied_phases",
    "_paths": "paths",
    "_accepted": "accepted",
    "_chains": "sampler",
    "records": "data",
}


def upgraded(name: str, fields: Fields) -> tuple[str, Fields]:
    """The class and fields of one object in format 2. Its parts have been built already."""
    fields = {_FIELDS.get(key, key): part for key, part in fields.items()}
    if name.endswith("PhaseType"):
        fields |= _complements(fields, discrete=name.startswith("Discrete"))
    elif name == "Observations":
        fields["includes_zero"] = None
    elif name.endswith("Prior"):
        fields |= dict.fromkeys(("unit", "power", "tail"))
    elif name == "Chains":
        fields["annealed"] = 0
    elif name == "Records":
        fields = _events(**fields)
    elif name == "Fit":
        del fields["_note"]
        fields |= {"candidates": (), "criterion": "bic", "fits_clock": True}
        fields["data"] = concrete_rows(fields["data"], fields["distribution"]._discrete)
    return _CLASSES.get(name, name), fields


def _events(x: Numbers, exact: Numbers, width: Numbers, counts: Numbers, zeros: Numbers) -> Fields:
    """The sampler kept values, the widths of their intervals, and the exact zeros apart."""
    weights = np.append(zeros, counts).astype(x.dtype)
    x = np.append(0 * x[0], x)
    width = 0 * x if width is None else np.append(x[0], width)
    upper = np.where(np.append(True, exact) | (width > 0), x + width, np.inf)
    lower = np.where((x == 0) & (upper < np.inf), BELOW_ZERO, x)
    columns = {"lower": lower, "upper": upper, "weights": weights}
    columns |= {"left": np.full_like(x, BELOW_ZERO), "right": np.full_like(x, np.inf)}
    return {name: column[weights > 0] for name, column in columns.items()} | {"mean_weights": None}


def _complements(fields: Fields, discrete: bool) -> Fields:
    """Format 1 kept only those of a discrete law, and only where they were small."""
    atom, exits, _ = Complements.read(fields["pi"], fields["P" if discrete else "T"], discrete)
    if (small := fields.get("_small")) is not None:
        atom = jnp.where(small[..., -1] > 0, small[..., -1], atom)
        exits = jnp.where(small[..., :-1] > 0, small[..., :-1], exits)
    return {"atom": atom, "exits": exits, "invalid_members": invalid_members(fields["pi"])}
