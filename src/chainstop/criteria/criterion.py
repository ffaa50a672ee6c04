"""One test of convergence."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import canonical, is_number, whole_number

if TYPE_CHECKING:
    from chainstop.estimates.stats import Stats

Statistic = Literal["ess_bulk", "ess_tail", "n_over_tau", "tau"]

_ARGUMENTS = ("idata", "stats")
_PLACEHOLDERS = ("who", "chains", "value", "whole", "limit")


class Hopeless(NamedTuple):
    """Why more draws cannot make a criterion pass.

    Attributes:
        message: Whole sentences for the report.
        cause: The report's ``cause``, if one of the documented causes fits.
        final: Whether that is certain, so that one finding is enough to give up on.
    """

    message: str
    cause: str | None = None
    final: bool = False


@dataclass(frozen=True)
class Criterion:
    """A measure of the kept draws, and the threshold that its worst element must clear.

    Attributes:
        name: Also the keyword that sets its threshold.
        measure: Names any of the arguments ``idata`` and ``stats``. Returns a float, a DataArray,
            a Dataset, a DataTree node, or an array with one value for each of ``stats.labels``.
        above, below: The threshold. Give exactly one.
        inclusive: Whether a value equal to the threshold passes.
        consecutive: How many checks in a row it must pass.
        default: Whether it takes part without being named.
        description: One line for listings.
        costly: Evaluate it only when the stop depends on it. The stop is the same.
        separable: Each scalar's value depends on that scalar's ``stats`` alone, so a costly
            criterion can be failed by retrying just the scalars that failed before.
        joint: Each scalar's value allows for the other scalars, and is never better for there
            being more of them. It is retried as a separable one is.
        forecast: Given ``stats`` and the threshold, the kept draws per chain at which it should
            begin to pass.
        configure: Given a dict passed as its setting, returns the criterion to use instead.
        nonnegative: Whether a negative threshold is a mistake, to be refused.
        short_chains: Whether it can judge chains of only a few draws each.
        early_limit: Given ``stats``, the threshold and the share of its full length that a live
            run has, the tighter limit that the default rule then applies.
        hopeless: Given ``idata`` and the threshold, a `Hopeless` if more draws cannot make it
            pass, and otherwise None.
        meaning: A few words for the report's table, in place of `description`.
        shortfall: A clause for the message when it fails. It may hold ``{who}``, ``{chains}``,
            ``{value}``, ``{whole}`` and ``{limit}``.
        rank: A message names the failing criteria of lowest rank.
        statistic: What it limits, if the plots of ESS or of τ should show it.
    """

    name: str
    measure: Callable[..., Any]
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    inclusive: bool = False
    consecutive: int = 5
    default: bool = True
    description: str = ""
    costly: bool = False
    separable: bool = False
    joint: bool = False
    forecast: Callable[[Stats, float], float] | None = None
    configure: Callable[[Mapping[str, Any]], Criterion] | None = None
    nonnegative: bool = False
    short_chains: bool = False
    early_limit: Callable[[Stats, float, float], float] | None = None
    hopeless: Callable[[Any, float], Hopeless | None] | None = None
    meaning: str = ""
    shortfall: str = ""
    rank: int = 0
    statistic: Statistic | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not canonical(self.name.strip()):
            raise SettingError(f"A criterion's name must be some text, not {self.name!r}.")
        if (self.above is None) == (self.below is None):
            raise SettingError(f"Criterion {self.name} needs exactly one of above= and below=.")
        if not is_number(self._bound):
            raise SettingError(
                f"{self.name}'s threshold must be a finite number, not {self._bound!r}."
            )
        whole_number(f"consecutive for {self.name}", self.consecutive, 1)
        whole_number(f"rank for {self.name}", self.rank, 0)
        if "idata" in self.arguments and (self.separable or self.joint):
            kind = "separable" if self.separable else "joint"
            raise SettingError(f"Criterion {self.name} is {kind}, so it may name only 'stats'.")
        if self.statistic not in (None, *get_args(Statistic)):
            raise SettingError(
                f"{self.name}'s statistic must be one of {get_args(Statistic)}, "
                f"not {self.statistic!r}."
            )
        try:
            self.shortfall.format(**dict.fromkeys(_PLACEHOLDERS, ""))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise SettingError(
                f"{self.name}'s shortfall must be text with no placeholders but "
                f"{', '.join(_PLACEHOLDERS)}, not {self.shortfall!r}."
            ) from error
        if self.shortfall.startswith("{who}"):
            raise SettingError(
                f"{self.name}'s shortfall may open a sentence, whose capital would change a "
                "variable's name. So it cannot begin with {who}."
            )

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        """The arguments that `measure` asks for."""
        try:
            parameters = inspect.signature(self.measure).parameters.values()
        except (TypeError, ValueError) as error:
            raise SettingError(f"{self.name}'s measure must be a function: {error}") from error
        names = []
        for parameter in parameters:
            collects = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if parameter.name in _ARGUMENTS and parameter.kind != parameter.POSITIONAL_ONLY:
                names.append(parameter.name)
            elif parameter.default is parameter.empty and not collects:
                raise SettingError(
                    f"{self.name}'s measure asks for {parameter.name!r}, but only 'idata' and "
                    f"'stats' are passed, by keyword.{suggest(parameter.name, _ARGUMENTS)}"
                )
        return tuple(names)

    @property
    def _bound(self) -> Any:
        if self.above is None:
            return self.below
        return self.above

    @property
    def threshold(self) -> float:
        return float(self._bound)

    @property
    def fails_with_any_part(self) -> bool:
        """Whether failing on some of the scalars means failing on all of them together."""
        return self.separable or self.joint

    @property
    def comparison(self) -> str:
        """``<``, ``<=``, ``>`` or ``>=``: how a passing value stands to the threshold."""
        sign = "<" if self.above is None else ">"
        if self.inclusive:
            return f"{sign}="
        return sign

    def passes(self, value: float) -> bool:
        """Whether `value` clears the threshold. NaN and infinity never do."""
        if not math.isfinite(value):
            return False
        if value == self.threshold:
            return self.inclusive
        if self.above is None:
            return value < self.threshold
        return value > self.threshold

    def with_threshold(self, value: float) -> Criterion:
        if self.above is None:
            return replace(self, below=value)
        return replace(self, above=value)
