"""The consecutive-check rule, over the draws kept since one burn-in cut."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.arrays import Ints
from chainstop.criteria import Criterion, Stats
from chainstop.draws.idata import to_idata
from chainstop.errors import ChainstopError, describe
from chainstop.estimates.cache import Deferred, Statistics
from chainstop.rule.faults import Health, examine
from chainstop.rule.measuring import as_floats, badness, is_labelled, worst_labelled
from chainstop.rule.strays import stranded
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.wording import plain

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
        self,
        criteria: Sequence[Criterion],
        source: Statistics,
        every: int,
        errors: dict[str, str],
        *,
        strays: bool = False,
    ) -> None:
        self.criteria, self.source, self.every, self.errors = criteria, source, every, errors
        self._strays = strays
        self.checks: list[int] = []
        self.outcomes: dict[str, dict[int, Outcome]] = {c.name: {} for c in criteria}
        self.tau_range: dict[int, tuple[float, float, float]] = {}
        self._memory = (max(c.consecutive for c in criteria) + 1) * every
        self._health: dict[int, Health] = {}
        self._suspects: dict[str, list[int]] = {}
        self._last_to_fail: Criterion | None = None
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
        latest = [(c, n) for c, n in queue if n == self.checks[-1]]
        if any(self._fails_again(c, n) for c, n in latest):
            return False
        lengths = {n for _, n in queue}
        with self.source.expecting(lengths, together=False):
            if (
                not all(self.evaluate(c, n).passed for c, n in queue if not c.costly)
                or any(self._fails_again(c, n) for c, n in queue if n < self.checks[-1])
                or self._fails_in_batches([(c, n) for c, n in queue if c is self._last_to_fail])
            ):
                return False
        with self.source.expecting(lengths):
            return not self._fails_in_batches(queue) and all(
                self.evaluate(c, n).passed for c, n in queue
            )

    def checks_to_go(self) -> int:
        """The fewest more checks after which, for all that is known, `satisfied` could be true."""
        fewest = 1
        for criterion in self.criteria:
            known, run = self.outcomes[criterion.name], 0
            for n in reversed(self.checks[-criterion.consecutive :]):
                if n in known and not known[n].passed:
                    break
                run += 1
            fewest = max(fewest, criterion.consecutive - run)
        return fewest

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
            health = examine(self.source, n)
            if self._strays and not health.fault:
                health = replace(health, fault=stranded(self.source, n, health.judged))
            self._health[n] = health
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

    def _fails_again(self, criterion: Criterion, n: int) -> bool:
        """Try what failed last time, which is the likeliest to fail and end the matter."""
        if criterion.separable:
            suspects = self._suspects.get(criterion.name, [])
            return self._fails_on(criterion, n, np.array(suspects[:1], dtype=int))
        earlier = self.outcomes[criterion.name].values()
        failed = bool(earlier) and not next(reversed(earlier)).passed
        return failed and not self.evaluate(criterion, n).passed

    def _fails_in_batches(self, queue: Sequence[tuple[Criterion, int]]) -> bool:
        """Try growing batches of scalars: past failures first, and then the slowest."""
        source, last = self.source, self.checks[-1]
        known = source.known("tau", last)
        risk = source.tau(last)[0].copy() if known else np.zeros(source.scalars.size)
        for suspects in self._suspects.values():
            risk[suspects] = np.inf
        order, start = np.argsort(-risk, kind="stable"), 0
        while start < len(order):
            batch = np.sort(order[start : max(2, 4 * start)])
            start += len(batch)
            if any(self._fails_on(criterion, n, batch) for criterion, n in queue):
                return True
        return False

    def _fails_on(self, criterion: Criterion, n: int, columns: Ints) -> bool:
        """Try a separable criterion on some of its scalars."""
        health = self.health(n)
        batch = columns[~health.constant[columns]]
        if not criterion.separable or n < LEAST_DRAWS or len(health.judged) < 2 or not len(batch):
            return False
        try:
            with np.errstate(all="ignore"):
                stats = Stats(self.source, n, self.every, batch, few=True)
                values = as_floats(criterion.measure(stats=stats)).reshape(len(batch))
        except (Exception, SystemExit):
            return False  # the whole evaluation meets the same error, and reports it
        at = int(badness(criterion, values).argmax())
        if criterion.passes(values[at]):
            return False
        self._suspect(criterion, int(batch[at]))
        self._last_to_fail = criterion
        outcome = Outcome(float(values[at]), False, self._label(batch[at]), whole=False)
        self.outcomes[criterion.name][n] = outcome
        return True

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
