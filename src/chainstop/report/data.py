"""The values that a report holds. The views show them, and `Report` stores them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["converged", "needs_more_draws", "not_mixing", "undetermined"]
StoppedBy = Literal["criteria", "cap", "time", "interrupt", "gave_up"]
Cause = Literal[
    "short", "too_few", "divergences", "energy", "transient", "modes", "spreads", "strays", "angle",
    "drift", "runaway", "frozen", "never_moved", "minus_inf", "not_finite", "identical", "axes",
]  # fmt: skip


@dataclass(frozen=True)
class CriterionResult:
    """Where one criterion stands.

    Attributes:
        value: Its worst element, or NaN where it has none.
        comparison: ``<``, ``<=``, ``>`` or ``>=``: how a passing value stands to `threshold`.
        streak: Checks passed in a row. A costly criterion's is counted only up to `consecutive`.
        worst: The label of the worst element, or None for a criterion that gives a single number.
    """

    value: float
    threshold: float
    comparison: str
    passed: bool
    streak: int
    consecutive: int
    worst: str | None


@dataclass(frozen=True)
class Progress:
    """One check, as observers and the live status see it.

    Attributes:
        draws: Kept draws per chain.
        criteria: The latest result of each. A costly criterion's may be from an earlier check,
            and its value is NaN until it is first evaluated.
        draws_needed: A forecast of the kept draws per chain at the stop, or None.
        seconds_left: The same forecast as time, or None.
        trouble: What is wrong besides length, or None.
        skipped: The criteria that were not evaluated at this check, as the stop did not need them.
        divergences: How many of the kept draws have diverged.
    """

    chains: int
    draws: int
    burn: int
    criteria: Mapping[str, CriterionResult]
    draws_needed: int | None
    seconds_left: float | None
    trouble: str | None
    skipped: frozenset[str] = frozenset()
    divergences: int = 0


@dataclass(frozen=True)
class Warmup:
    """How many draws per chain ``tune="auto"`` spent, and why it ended there."""

    draws: int
    reason: Literal["settled", "limit"]


@dataclass(frozen=True, eq=False, repr=False)
class ReportData:
    """The fields of a `Report`.

    Attributes:
        stopped_by: What ended the run, or None for `check` and for a run still going.
        draws: Kept draws per chain.
        burn: Draws dropped before those.
        draws_needed: A forecast of the kept draws per chain needed in all, or None.
        message: What is so, for which parameters, and what to do next.
        every: Draws per chain between checks.
        plugins: The version of each plugin that was loaded, chainstop included.
        meanings: What each criterion means in the table, but for those that are built in.
        cause: The likeliest reason why the run has not converged, such as "short" or "modes".
            None if it has converged, or if it was not judged for a reason that has no name.
        warmup: The length of the warm-up, if ``tune="auto"`` chose it.
        divergences: How many of the kept draws diverged, or None if that is not known.
        settings: The keywords that the run was judged under, less any that spells out a default.
            None in a report of version 0.2 or earlier.
        unjudged: How many elements of each variable were left out, with None for all of them.
    """

    status: Status
    stopped_by: StoppedBy | None
    chains: int
    draws: int
    burn: int
    draws_needed: int | None
    message: str
    warnings: list[str]
    criteria: dict[str, CriterionResult]
    every: int
    preset: str | None
    plugins: dict[str, str | None]
    history_columns: Mapping[str, Sequence[Any]] = field(default_factory=lambda: {"draw": []})
    parameter_columns: Mapping[str, Sequence[Any]] = field(default_factory=lambda: {"label": []})
    meanings: Mapping[str, str] | None = None
    cause: Cause | None = None
    warmup: Warmup | None = None
    divergences: int | None = None
    settings: Mapping[str, Any] | None = None
    unjudged: Mapping[str, int | None] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def settings_from_json(stored: Any) -> dict[str, Any] | None:
    """A report's settings, with the slices of ``coords``, which JSON holds as objects."""
    if stored is None:
        return None
    settings = dict(stored.items())
    for dim, wanted in settings.get("coords", {}).items():
        if isinstance(wanted, dict):
            settings["coords"][dim] = slice(wanted["start"], wanted["stop"], wanted["step"])
    return settings
