"""Keep distributions and results in `.npz` files, without pickle."""

from .manifest import load, save

__all__ = ["load", "save"]
