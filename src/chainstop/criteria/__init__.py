"""Criteria: what is measured at each check, and against what. Each built-in one has a file."""

from chainstop.criteria.criterion import Criterion, Hopeless
from chainstop.estimates.stats import Stats

__all__ = ["Criterion", "Hopeless", "Stats"]
