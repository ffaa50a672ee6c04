"""One test of convergence."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import canonical, is_number, whole_number

if TYPE_CHECKING:
    from chainstop.estimates.stats import Stats

_ARGUMENTS = ("idata", "stats")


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
        forecast: Given ``stats`` and the threshold, the kept draws per chain at which it should
            begin to pass.
        configure: Given a dict passed as its setting, returns the criterion to use instead.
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
    forecast: Callable[[Stats, float], float] | None = None
    configure: Callable[[Mapping[str, Any]], Criterion] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not canonical(self.name.strip()):
            raise SettingError(f"A criterion's name must be some text, not {self.name!r}.")
        if (self.above is None) == (self.below is None):
            raise SettingError(f"Criterion {self.name} needs exactly one of above= and below=.")
        given = self.below if self.above is None else self.above
        if not is_number(given):
            raise SettingError(f"{self.name}'s threshold must be a finite number, not {given!r}.")
        whole_number(f"consecutive for {self.name}", self.consecutive, 1)
        if "idata" in self.arguments and self.separable:
            raise SettingError(f"Criterion {self.name} is separable, so it may name only 'stats'.")

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        """The arguments that `measure` asks for."""
        try:
            parameters = inspect.signature(self.measure).parameters.values()
        except (TypeError, ValueError) as error:
            raise SettingError(f"{self.name}'s measure must be a function: {error}") from error
        names = []
        for parameter in parameters:
            if parameter.name in _ARGUMENTS and parameter.kind != parameter.POSITIONAL_ONLY:
                names.append(parameter.name)
            elif parameter.default is parameter.empty and parameter.kind not in (
                parameter.VAR_KEYWORD,
                parameter.VAR_POSITIONAL,
            ):
                raise SettingError(
                    f"{self.name}'s measure asks for {parameter.name!r}, but only 'idata' and "
                    f"'stats' are passed, by keyword.{suggest(parameter.name, _ARGUMENTS)}"
                )
        return tuple(names)

    @property
    def fails_with_any_part(self) -> bool:
        """Whether failing on some of the scalars means failing on all of them together."""
        return self.separable

    @property
    def threshold(self) -> float:
        threshold = self.below if self.above is None else self.above
        assert threshold is not None
        return float(threshold)

    @property
    def comparison(self) -> str:
        """``<``, ``<=``, ``>`` or ``>=``: how a passing value stands to the threshold."""
        return ("<" if self.above is None else ">") + ("=" if self.inclusive else "")

    def passes(self, value: float) -> bool:
        """Whether `value` clears the threshold. NaN and infinity never do."""
        if not math.isfinite(value):
            return False
        if value == self.threshold:
            return self.inclusive
        return (value > self.threshold) == (self.above is not None)

    def with_threshold(self, value: float) -> Criterion:
        return replace(self, below=value) if self.above is None else replace(self, above=value)


class JointCriterion(Criterion):
    """A criterion whose value allows for the other scalars, and is never better for having more."""

    @property
    def fails_with_any_part(self) -> bool:
        return True
