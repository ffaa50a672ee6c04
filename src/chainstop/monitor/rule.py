"""The consecutive-check rule, over the draws kept since one burn-in cut."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from chainstop.criteria import Criterion, Stats
from chainstop.draws.idata import to_idata
from chainstop.errors import ChainstopError, describe
from chainstop.monitor.faults import Health, examine
from chainstop.monitor.measuring import as_floats, badness, is_labelled, worst_labelled
from chainstop.monitor.statistics import Deferred, Statistics
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.views.text import plain

_log = logging.getLogger("chainstop")


@dataclass(frozen=True, slots=True)
class Outcome:
    """One criterion at one check. Not `whole` if it failed on a few scalars and went no further."""

    value: float
    passed: bool
    worst: str | None = None
    whole: bool = True
    raised: bool = False


class Rule:
    """Evaluates criteria at checks, as late as the stop allows.

    A criterion's outcome depends only on the draws before its check, so it can be evaluated at
    any later time with the same result. `record` evaluates the cheap ones as each check falls;
    `satisfied` fills in the others only when nothing known already rules out a stop.

    Attributes:
        checks: The kept lengths at which checks have fallen.
        errors: A message for each criterion that has raised, shared across cuts.
    """

    def __init__(
        self, criteria: Sequence[Criterion], source: Statistics, every: int, errors: dict[str, str]
    ) -> None:
        self.criteria, self.source, self.every, self.errors = criteria, source, every, errors
        self.checks: list[int] = []
        self.outcomes: dict[str, dict[int, Outcome]] = {c.name: {} for c in criteria}
        self.tau_range: dict[int, tuple[float, float, float]] = {}
        self._memory = (max(c.consecutive for c in criteria) + 1) * every
        self._health: dict[int, Health] = {}
        self._suspects: dict[str, list[int]] = {}
        self._idata: tuple[int, Any] | None = None

    def record(self, n: int, *, thrifty: bool = True) -> None:
        """Make the check at `n` kept draws, leaving out what is costly."""
        self.source.forget_before(n - self._memory)
        self._health = {at: h for at, h in self._health.items() if at >= n - self._memory}
        self.source.thrifty = thrifty
        try:
            self.health(n)
            for criterion in self.criteria:
                # One that the user had to name is tried at once, in case it cannot be evaluated.
                if not criterion.costly or not (criterion.default or self.checks):
                    with suppress(Deferred):
                        self.evaluate(criterion, n)
        finally:
            self.source.thrifty = False
        self.note_tau(n)
        self.checks.append(n)

    def note_tau(self, n: int) -> None:
        """Keep the range of τ for the history, if it was computed."""
        if self.source.known("tau", n) and len(tau := self.stats(n).tau):
            self.tau_range[n] = (float(tau.min()), float(tau.mean()), float(tau.max()))

    def satisfied(self) -> bool:
        """Whether every criterion has its streak at the latest check."""
        unknown = []
        for order, criterion in enumerate(self.criteria):
            recent = self.checks[-criterion.consecutive :]
            if len(recent) < criterion.consecutive:
                return False
            for n in recent:
                outcome = self.outcomes[criterion.name].get(n)
                if outcome is None:
                    unknown.append((criterion.costly, -n, order))
                elif not outcome.passed:
                    return False
        # Newest first: a failure there rules out a stop for the most checks to come.
        queue = [(self.criteria[order], -back) for _, back, order in sorted(unknown)]
        newest = [(c, n) for c, n in queue if n == self.checks[-1]]
        if any(self._fails_early(c, n, likeliest_only=True) for c, n in newest):
            return False
        with self.source.expecting(n for _, n in queue):
            if any(self._fails_early(c, n, likeliest_only=True) for c, n in queue):
                return False
            return all(
                not self._fails_early(c, n, likeliest_only=False) and self.evaluate(c, n).passed
                for c, n in queue
            )

    def streak(self, criterion: Criterion, *, settle: bool) -> int:
        """Checks passed in a row. With `settle`, gaps are evaluated up to a full streak."""
        length = 0
        for n in reversed(self.checks):
            if length == criterion.consecutive and (criterion.costly or not settle):
                break
            outcome = self.outcomes[criterion.name].get(n)
            if outcome is None and settle and length < criterion.consecutive:
                outcome = self.evaluate(criterion, n)
            if outcome is None or not outcome.passed:
                break
            length += 1
        return length

    def health(self, n: int) -> Health:
        if n not in self._health:
            self._health[n] = examine(self.source, n)
        return self._health[n]

    def stats(self, n: int) -> Stats:
        return Stats(self.source, n, self.every, self.health(n).judged)

    def evaluate(self, criterion: Criterion, n: int) -> Outcome:
        """The criterion's whole outcome for the first `n` kept draws."""
        outcome = self.outcomes[criterion.name].get(n)
        if outcome is None or not outcome.whole:
            outcome = self.outcomes[criterion.name][n] = self._outcome(criterion, n)
        return outcome

    def _outcome(self, criterion: Criterion, n: int) -> Outcome:
        health = self.health(n)
        if n < LEAST_DRAWS or not len(health.judged):
            return Outcome(math.nan, passed=False)
        try:
            value, worst = self._measure(criterion, n, health)
        except (Exception, SystemExit) as error:
            if health.fault is None and criterion.name not in self.errors:
                refused = isinstance(error, ChainstopError)
                cause = f"cannot be evaluated: {error}" if refused else f"raised {describe(error)}"
                message = f"Criterion {criterion.name} {cause.rstrip('.')}. It counts as failing."
                self.errors[criterion.name] = message
                _log.warning("chainstop: %s", plain(message))
            return Outcome(math.nan, passed=False, raised=True)
        passed = criterion.passes(value)
        if passed and health.fault:
            column = health.fault.column
            return Outcome(value, False, worst if column is None else self._label(column))
        return Outcome(value, passed, worst)

    def _measure(self, criterion: Criterion, n: int, health: Health) -> tuple[float, str | None]:
        arguments = {
            name: self.stats(n) if name == "stats" else self._kept_idata(n)
            for name in criterion.arguments
        }
        with np.errstate(all="ignore"):
            result = criterion.measure(**arguments)
        if is_labelled(result):
            return worst_labelled(criterion, result, self.source.scalars, health.constant)
        values = as_floats(result)
        scores = badness(criterion, values).ravel()
        at = int(scores.argmax())
        if values.shape != health.judged.shape:
            return float(values.flat[at]), None
        if criterion.separable and not criterion.passes(values[at]):
            self._suspect(criterion, int(health.judged[at]))
        return float(values[at]), self._label(health.judged[at])

    def _fails_early(self, criterion: Criterion, n: int, *, likeliest_only: bool) -> bool:
        """Try a separable criterion on its scalars in growing batches, past failures first."""
        health = self.health(n)
        if not criterion.separable or n < LEAST_DRAWS or len(health.judged) < 2:
            return False
        suspects = [c for c in self._suspects.get(criterion.name, ()) if not health.constant[c]]
        order = np.array(suspects[:1], dtype=int)
        if not likeliest_only:
            rest = np.setdiff1d(health.judged, suspects, assume_unique=True)
            order = np.concatenate([np.array(suspects, dtype=int), rest])
        start = 0
        while start < len(order):
            batch = order[start : max(self.source.workers, 3 * start)]
            start += len(batch)
            try:
                with np.errstate(all="ignore"):
                    stats = Stats(self.source, n, self.every, batch, few=True)
                    values = as_floats(criterion.measure(stats=stats)).reshape(len(batch))
            except (Exception, SystemExit):
                return False  # the whole evaluation meets the same error, and reports it
            at = int(badness(criterion, values).argmax())
            if not criterion.passes(values[at]):
                self._suspect(criterion, int(batch[at]))
                outcome = Outcome(float(values[at]), False, self._label(batch[at]), whole=False)
                self.outcomes[criterion.name][n] = outcome
                return True
        return False

    def _suspect(self, criterion: Criterion, column: int) -> None:
        earlier = self._suspects.get(criterion.name, ())
        self._suspects[criterion.name] = [column, *(c for c in earlier if c != column)]

    def _label(self, column: int) -> str:
        return self.source.scalars.labels[column]

    def _kept_idata(self, n: int) -> Any:
        """A fresh wrapper each time, so that no criterion sees what another added or renamed."""
        table, cut = self.source.table, self.source.cut
        if self._idata is None or self._idata[0] != n:
            self._idata = n, table.scalars.restrict(table.draws.take(draws=slice(cut, cut + n)))
        return to_idata(self._idata[1], read_only=True)
