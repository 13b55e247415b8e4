"""Warnings that point at the user's own line, however deep they arise."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the first caller outside phjax and the class machinery of Equinox."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("phjax", "equinox"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
