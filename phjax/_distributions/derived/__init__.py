"""Losses that are made from other losses, or from a user's function."""

from .mixture import Mixture
from .predictive import Predictive
from .retained import Retained
from .truncated import Truncated
from .user_law import UserLaw, from_survival

__all__ = ["Mixture", "Predictive", "Retained", "Truncated", "UserLaw", "from_survival"]
