"""From format 2 to format 3, which adds classes, and fields to the two kinds of fit."""

from .schema import Fields

_NEW_FIELDS: dict[str, Fields] = {
    "Fit": {"given_data": None},
    "RegressionFit": {
        "given_data": None,
        "mean_offset": None,
        "comparison": (),
        "candidates": (),
        "criterion": "bic",
    },
}


def upgraded(name: str, fields: Fields) -> tuple[str, Fields]:
    """The class and fields of one object in format 3."""
    return name, fields | _NEW_FIELDS.get(name, {})
