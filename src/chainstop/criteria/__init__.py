"""Criteria: what is measured at each check, and against what."""

from chainstop.criteria.criterion import Criterion
from chainstop.estimates.stats import Stats

__all__ = ["Criterion", "Stats"]
