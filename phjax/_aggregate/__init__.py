"""Sums of losses: a year's total, a portfolio of lines, and a treaty on a total."""

from .aggregate_loss import AggregateLoss
from .portfolio import Portfolio
from .treaty import Treaty

__all__ = ["AggregateLoss", "Portfolio", "Treaty"]
