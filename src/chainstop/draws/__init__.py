"""Labelled draws: the one place that knows names, dims, coords and both generations of ArviZ."""

from chainstop.draws.container import Draws
from chainstop.draws.convert import as_draws
from chainstop.draws.scalars import Scalars
from chainstop.draws.selection import Selection

__all__ = ["Draws", "Scalars", "Selection", "as_draws"]
