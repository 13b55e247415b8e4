"""Warnings that point at the user's own line, however deep they arise."""

import inspect
import warnings


def warn(message: str) -> None:
    """Warn in the name of the first caller outside phjax and the class machinery of Equinox."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("phjax", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
