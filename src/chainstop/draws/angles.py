"""Angles, whose draws are moved by whole turns to lie around their circular mean."""

import math

import numpy as np

from chainstop.draws import Draws, Scalars
from chainstop.errors import SettingError, suggest
from chainstop.stats.arrays import Floats


def periods_of(draws: Draws, scalars: Scalars) -> Floats:
    """Each scalar's period, or 0 where it is not an angle."""
    periods, asked = np.zeros(scalars.size), scalars.selection.circular
    # The setting overrides what the sampler found, and an element's period its variable's.
    angles = {**draws.roles.periods, **asked}
    for key, period in sorted(angles.items(), key=lambda item: item[0] not in draws.posterior):
        name = key if key in draws.posterior else key.rpartition("[")[0]
        span, known = scalars.spans.get(name, slice(0)), name in draws.posterior
        if name in scalars.spans:
            found = np.True_ if name == key else scalars.find(name, [key])[0]
            periods[span][found] = period or 0
            known = bool(found.any()) or not scalars.is_whole(name)
        if key in asked and not known:
            hint = suggest(key, [*draws.posterior, *scalars.labels[span]])
            raise SettingError(f"circular: there is no variable or element {key!r}.{hint}")
    return periods


def circular_mean(x: Floats, periods: Floats) -> Floats:
    """The mean direction of each angle of ``(scalar, chain, draw)``.

    It lies in the turn that begins at 0 if no draw is negative, and else in the one centred on 0.
    """
    with np.errstate(all="ignore"):
        directions = np.exp(1j * math.tau * (x / periods[:, None, None]))
    turns = np.angle(np.nansum(directions, axis=(1, 2))) / math.tau
    return np.where((x < 0).any(axis=(1, 2)), turns, turns % 1) * periods


def unwrapped(x: Floats, periods: Floats, centres: Floats) -> Floats:
    """``(scalar, chain, draw)`` with each angle within half a period of its centre."""
    angles = np.flatnonzero(periods)
    if not len(angles):
        return x
    x, period = x.copy(), periods[angles, None, None]
    with np.errstate(invalid="ignore"):
        x[angles] -= period * np.round((x[angles] - centres[angles, None, None]) / period)
    return x
