"""The presets, which never change from one release to the next.

A criterion's own threshold and streak hold wherever a preset does not set them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from chainstop.rule.rule import AutoBurn, Patience, RadvelBurn, Rule

_AUTO_BURN = AutoBurn(false_cut=1e-3, growth=1.15, follows_slow=False)
#: No floors, no second pass and no guards.
_BARE = Rule(
    every=50,
    criteria=(),
    auto_burn=_AUTO_BURN,
    patience=Patience(growth=1.5, in_a_row=2, least_draws=400),
)
_AS_RADVEL = replace(_BARE, join_ensembles=True, auto_burn=RadvelBurn(gr=1.03, afactor=25))


@dataclass(frozen=True)
class Preset:
    """A rule, with its criteria given by name.

    Attributes:
        criteria: Those that take part.
        settings: Their thresholds and streaks, as a user would give them.
        with_plugins: Whether the criteria that plugins turn on take part too.
        rest: All of the rule but its criteria.
    """

    criteria: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    with_plugins: bool = False
    rest: Rule = _BARE


_RADVEL = ("minAfactor", "maxArchange", "maxGR", "minTz")
_STAN = ("maxRhat", "minBulkESS", "minTailESS")

PRESETS = {
    "strict": Preset((*_RADVEL, *_STAN, "maxTailError", "maxDrift"), with_plugins=True),
    "radvel": Preset(_RADVEL, rest=_AS_RADVEL),
    "radvel-1.3": Preset(
        _RADVEL, {"minAfactor": 50, "maxArchange": {"threshold": 0.07}}, rest=_AS_RADVEL
    ),
    "stan": Preset(_STAN, {"consecutive": 1}),
    "lean": Preset(
        ("minAfactor", *_STAN, "maxDrift"),
        {"minBulkESS": 1000, "minTailESS": 1000, "maxDrift": 2, "consecutive": 3},
    ),
}

#: For a run that lists its own ``criteria`` and names no preset.
LISTED = Preset((), rest=replace(_BARE, auto_burn=replace(_AUTO_BURN, follows_slow=True)))
