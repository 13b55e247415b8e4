"""Renewal processes."""

from .renewal import RenewalProcess

__all__ = ["RenewalProcess"]
