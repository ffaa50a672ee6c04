"""A trend shared by the chains."""

from __future__ import annotations

import numpy as np

from chainstop.stats.lagged import dot
from chainstop.stats.layout import Floats


def linear_trend(x: Floats) -> Floats:
    """The rise, over the whole of ``(scalar, chain, draw)``, of the least-squares line."""
    draws = x.shape[-1]
    time = (np.arange(draws) - (draws - 1) / 2) / draws
    return dot(x - x[..., :1], time).mean(axis=1) / dot(time, time)
