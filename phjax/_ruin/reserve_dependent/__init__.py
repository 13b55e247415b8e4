"""The risk model whose premium depends on the reserve, and its solvers."""

from .model import ReserveDependent

__all__ = ["ReserveDependent"]
