"""The default rule and the presets: which criteria take part, and how each is set.

A criterion's own threshold is the one from its source, and holds wherever nothing here or in the
user's settings changes it. docs/trust.md measures what these choices gain and cost.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from chainstop.criteria import Criterion
from chainstop.criteria.ranks import MEASURED_TAIL_ERROR


@dataclass(frozen=True)
class Preset:
    """How criteria are set before the user's own settings apply.

    Attributes:
        criteria: Those that take part, or None for all that are on by default.
        omitted: Those that are on by default, but came after this preset and are no part of it.
        thresholds: Settings by criterion, as a user would give them, or a form to use instead.
        consecutive: One streak for all, or streaks by criterion.
        radvel: Whether to join ensembles end to end, and cut burn-in, as RadVel does.
    """

    criteria: tuple[str, ...] | None = None
    thresholds: Mapping[str, Any] = field(default_factory=dict)
    consecutive: int | Mapping[str, int] = field(default_factory=dict)
    radvel: bool = False
    omitted: tuple[str, ...] = ()

    def without(self, names: Collection[str]) -> "Preset":
        """With no setting of its own for these criteria."""

        def kept(values: Any) -> Any:
            if not isinstance(values, Mapping):
                return values
            return {name: value for name, value in values.items() if name not in names}

        return replace(self, thresholds=kept(self.thresholds), consecutive=kept(self.consecutive))


_RADVEL = ("minAfactor", "maxArchange", "maxGR", "minTz")
_STAN = ("maxRhat", "minBulkESS", "minTailESS")
_ADDED = ("maxSpreadDrift", "maxError")
PRESETS = {
    "strict": Preset(omitted=_ADDED),
    "radvel": Preset(_RADVEL, radvel=True),
    "radvel-1.3": Preset(_RADVEL, {"minAfactor": 50, "maxArchange": 0.07}, radvel=True),
    "stan": Preset(_STAN, consecutive=1),
    "lean": Preset(
        ("minAfactor", *_STAN, "maxDrift"),
        {"minBulkESS": 1000, "minTailESS": 1000, "maxDrift": 2},
        consecutive=3,
    ),
}

#: For a run that names neither a preset nor its criteria. Checks 50 draws apart share nearly all
#: their draws, so a streak adds little but chances to fail, except where it follows τ.
DEFAULT = Preset(
    thresholds={
        "maxArchange": {"tau_floor": 20},
        "minTz": 100,
        "maxTailError": MEASURED_TAIL_ERROR,
    },
    consecutive=dict.fromkeys(("maxGR", "minTz", *_STAN, "maxTailError", "maxDrift", *_ADDED), 1),
)

#: A first pass that may have been luck must be repeated when the run is this many times as long.
CONFIRMED = 1.25


def default_threshold(criterion: Criterion) -> float:
    """The criterion's threshold under the default rule, for a run of a few chains."""
    given = DEFAULT.thresholds.get(criterion.name)
    if isinstance(given, float | int):
        return given
    return (given if isinstance(given, Criterion) else criterion).threshold


@dataclass(frozen=True)
class Fit:
    """What the default rule adds for a run of one shape.

    Attributes:
        least_saved, least_live: Kept draws per chain before `check` passes, and a live run stops.
        confirm_from: A live run that first passes beyond this length, or that had a transient,
            must pass again when it is `CONFIRMED` times as long. A shorter one must pass clearly.
        strays: Whether to look for single chains that lie apart from the rest.
    """

    thresholds: Mapping[str, float] = field(default_factory=dict)
    least_saved: int = 0
    least_live: int = 0
    confirm_from: int | None = None
    strays: bool = False


def fit_for(chains: int, *, walkers: bool) -> Fit:
    if walkers or chains >= 16:
        # Split R-hat is about 1 + τ/N however many chains there are, so 1.01 would ask for 100τ of
        # each. At 1.03 it can miss one chain among hundreds, so those are looked for directly.
        return Fit({"maxRhat": 1.03, "maxGR": 1.02, "minTz": 400}, strays=True)
    # A few short chains show neither a slow drift nor a rare jump between modes. A live run needs
    # the higher floor, since it would stop at the first of many checks that missed them. Jumps show
    # with the number of draws in all, but a drift shows mostly with the length of each chain.
    shortest = 500 if chains < 8 else 400
    least = max(shortest, -(-2000 // chains))
    return Fit({"minBulkESS": 1000} if chains == 1 else {}, 400, least, max(2 * shortest, least))
