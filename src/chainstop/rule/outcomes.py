"""Whether a criterion passes at one check. Every call of a criterion's own code is guarded here."""

import math
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws
from chainstop.draws.idata import to_idata
from chainstop.errors import ChainstopError, describe, log
from chainstop.estimates.cache import Estimates
from chainstop.estimates.stats import Stats
from chainstop.report.data import Cause
from chainstop.rule.faults import Fault, Health, examine
from chainstop.rule.guards import stranded, wild_start
from chainstop.rule.rule import Rule
from chainstop.rule.worst import as_floats, badness, is_labelled, worst_first, worst_labelled
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.ess import LEAST_DRAWS

#: After a criterion fails, one scalar in this many is tried first at the next check.
_SUSPECT_ONE_IN = 8


@dataclass(frozen=True, slots=True)
class Outcome:
    """One criterion at one check. Not `whole` if it failed on a few scalars and went no further."""

    value: float
    passed: bool
    worst: str | None = None
    whole: bool = True
    raised: bool = False


class Outcomes:
    """Evaluates a rule's criteria on the first `n` kept draws, once each, and keeps the results.

    Attributes:
        every: Draws between the checks, which `check` narrows for a short run.
        errors: A message for each criterion that has raised, shared across cuts.
        known: The outcomes so far, by criterion and `n`.
        tau_range: The least, mean and greatest τ at those checks that computed it.
    """

    def __init__(
        self, rule: Rule, estimates: Estimates, every: int, errors: dict[str, str]
    ) -> None:
        self.rule = rule
        self.criteria = rule.criteria
        self.estimates = estimates
        self.every = every
        self.errors = errors
        self.known: dict[str, dict[int, Outcome]] = {c.name: {} for c in rule.criteria}
        self.tau_range: dict[int, tuple[float, float, float]] = {}
        #: The worst scalars of each criterion that has failed, and can be retried on a few.
        self._suspects: dict[str, Ints] = {}
        self._health: dict[int, Health] = {}
        self._kept: Draws | None = None

    def forget_before(self, n: int) -> None:
        """Free the statistics of earlier checks. Their outcomes stay."""
        self.estimates.forget_before(n)
        self._health = {at: health for at, health in self._health.items() if at >= n}

    def health(self, n: int) -> Health:
        if n not in self._health:
            health = examine(self.estimates, n)
            guard = self.rule.stray_guard
            if guard and not health.fault:
                health = replace(health, fault=stranded(self.estimates, n, health.judged, guard))
            self._health[n] = health
        return self._health[n]

    def wild_start(self, n: int) -> int | None:
        """The scalar whose wild start bars a pass, whatever the criteria say."""
        if self.rule.start_guard is None:
            return None
        return wild_start(self.estimates, n, self.health(n).judged, self.rule.start_guard)

    def stats(self, n: int) -> Stats:
        return Stats(self.estimates, n, self.every, self.health(n).judged)

    def note_tau(self, n: int) -> None:
        """Keep the range of τ for the history, if it was computed."""
        if not self.estimates.known("tau", n):
            return
        tau = self.stats(n).tau
        if len(tau):
            self.tau_range[n] = (float(tau.min()), float(tau.mean()), float(tau.max()))

    def evaluate(self, criterion: Criterion, n: int) -> Outcome:
        """The criterion's whole outcome."""
        known = self.known[criterion.name]
        if n not in known or not known[n].whole:
            known[n] = self._outcome(criterion, n)
        return known[n]

    def known_to_fail(self, criterion: Criterion, n: int) -> bool:
        outcome = self.known[criterion.name].get(n)
        return outcome is not None and not outcome.passed

    def meets_early_limit(self, criterion: Criterion, n: int, share: float) -> bool:
        """Whether the value clears the limit for a run that has this `share` of its full length."""
        assert criterion.early_limit
        value = self.evaluate(criterion, n).value
        try:
            limit = criterion.early_limit(self.stats(n), criterion.threshold, share)
            return criterion.with_threshold(limit).passes(value)
        except (Exception, SystemExit) as error:
            self._note_error(criterion, "early_limit", error, "It counts as missing that limit.")
            return False

    def hopeless(self, criterion: Criterion, n: int) -> Fault | None:
        """The criterion's own finding, if it has one, that more draws cannot make it pass."""
        if criterion.hopeless is None:
            return None
        try:
            with np.errstate(all="ignore"):
                found = criterion.hopeless(self._kept_idata(n), criterion.threshold)
            if found is None:
                return None
            kind: Any = found.cause if found.cause in get_args(Cause) else "unfit"
            return Fault("not_mixing", kind, str(found.message), final=bool(found.final))
        except ChainstopError:
            return None  # the run lacks something, which the measure reports
        except (Exception, SystemExit) as error:
            self._note_error(criterion, "hopeless", error, "That test is ignored.")
            return None

    def failing_labels(self, criterion: Criterion, n: int) -> list[str]:
        """The scalars that fail a separable criterion, worst first."""
        stats = self.stats(n)
        values = _by_scalar(criterion, stats)
        if values is None:
            return []
        order = worst_first(criterion, values)
        labels = stats.labels
        return [labels[at] for at in order if not criterion.passes(values[at])]

    def fails_again(self, criterion: Criterion, n: int) -> bool:
        """Cheaply retry a criterion that failed before. False does not mean that it passes."""
        if criterion.costly and criterion.fails_with_any_part:
            return self._fails_on_suspects(criterion, n)
        latest = next(reversed(self.known[criterion.name].values()), None)
        if latest is None or latest.passed:
            return False
        return not self.evaluate(criterion, n).passed

    def _fails_on_suspects(self, criterion: Criterion, n: int) -> bool:
        """Try the scalar that was worst last time, and then the next worst with it."""
        if criterion.name not in self._suspects or n < LEAST_DRAWS:
            return False
        health = self.health(n)
        suspects = self._suspects[criterion.name]
        suspects = suspects[~health.constant[suspects]]
        if len(health.judged) < 2 or not len(suspects):
            return False
        if self._fails_on(criterion, n, suspects[:1]):
            return True
        return len(suspects) > 1 and self._fails_on(criterion, n, np.sort(suspects))

    def _fails_on(self, criterion: Criterion, n: int, columns: Ints) -> bool:
        values = _by_scalar(criterion, Stats(self.estimates, n, self.every, columns, few=True))
        if values is None:
            return False
        order = worst_first(criterion, values)
        value = float(values[order[0]])
        if criterion.passes(value):
            return False
        if len(columns) > 1:
            self._suspects[criterion.name] = columns[order]
        worst = self._label(columns[order[0]])
        self.known[criterion.name][n] = Outcome(value, False, worst, whole=False)
        return True

    def _outcome(self, criterion: Criterion, n: int) -> Outcome:
        health = self.health(n)
        if n < LEAST_DRAWS or not len(health.judged):
            return Outcome(math.nan, passed=False)
        try:
            value, worst = self._measure(criterion, n, health)
        except (Exception, SystemExit) as error:
            if health.fault is None:
                self._note_error(criterion, "measure", error, "It counts as failing.")
            return Outcome(math.nan, passed=False, raised=True)
        if not criterion.passes(value):
            return Outcome(value, False, worst)
        if health.fault is None:
            return Outcome(value, True, worst)
        if health.fault.column is not None:
            worst = self._label(health.fault.column)
        return Outcome(value, False, worst)

    def _note_error(
        self, criterion: Criterion, part: str, error: BaseException, effect: str
    ) -> None:
        """Log, once, that one of a criterion's functions has raised."""
        who = criterion.name if part == "measure" else f"{criterion.name}'s {part}"
        if who in self.errors:
            return
        cause = f"raised {describe(error)}"
        if isinstance(error, ChainstopError):
            cause = f"cannot be evaluated: {error}"
        self.errors[who] = f"Criterion {who} {cause.rstrip('.')}. {effect}"
        log(self.errors[who])

    def _measure(self, criterion: Criterion, n: int, health: Health) -> tuple[float, str | None]:
        """The criterion's worst value, and the label of the scalar that has it."""
        arguments: dict[str, Any] = {}
        if "stats" in criterion.arguments:
            arguments["stats"] = self.stats(n)
        if "idata" in criterion.arguments:
            arguments["idata"] = self._kept_idata(n)
        with np.errstate(all="ignore"):
            result = criterion.measure(**arguments)
        if is_labelled(result):
            return worst_labelled(criterion, result, self.estimates.scalars, health.constant)
        values = as_floats(result)
        at = int(badness(criterion, values).argmax())
        if values.shape != health.judged.shape:
            return float(values.flat[at]), None
        if criterion.costly and criterion.fails_with_any_part and not criterion.passes(values[at]):
            how_many = 1 + len(values) // _SUSPECT_ONE_IN
            suspects = worst_first(criterion, values)[:how_many]
            self._suspects[criterion.name] = health.judged[suspects]
        return float(values[at]), self._label(health.judged[at])

    def _label(self, column: int) -> str:
        return self.estimates.scalars.labels[column]

    def _kept_idata(self, n: int) -> Any:
        """A fresh wrapper each time, so that no criterion sees what another added or renamed."""
        if self._kept is None or self._kept.length != n:
            table = self.estimates.table
            span = slice(self.estimates.cut, self.estimates.cut + n)
            kept = table.scalars.restrict(table.draws.take(draws=span))
            self._kept = replace(kept, posterior=self._with_angles_unwrapped(kept, n))
        return to_idata(self._kept, read_only=True)

    def _with_angles_unwrapped(self, kept: Draws, n: int) -> dict[str, Any]:
        posterior = dict(kept.posterior)
        scalars = self.estimates.scalars
        for name, span in scalars.spans.items():
            if self.estimates.table.periods[span].any():
                posterior[name] = np.array(posterior[name][:, :], dtype=float)
                judged = ~scalars.on_grid(name, np.zeros(scalars.size, bool))
                values = self.estimates.values(n, np.arange(span.start, span.stop))
                posterior[name][..., judged] = values.transpose(1, 2, 0)
        return posterior


def _by_scalar(criterion: Criterion, stats: Stats) -> Floats | None:
    """The criterion's value for each scalar of `stats`, or None if its measure gives none."""
    try:
        with np.errstate(all="ignore"):
            return as_floats(criterion.measure(stats=stats)).reshape(len(stats.labels))
    except (Exception, SystemExit):
        return None  # the whole evaluation meets the same error, and reports it
