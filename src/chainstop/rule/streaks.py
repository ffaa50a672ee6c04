"""Whether every criterion has passed enough checks in a row, since one burn-in cut."""

from itertools import chain

from chainstop.criteria import Criterion
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.starts import wild_start


class Streaks:
    """Asks for outcomes as late as the stop allows.

    An outcome depends only on the draws before its check, so it is the same whenever it is
    evaluated. `record` evaluates the cheap criteria as each check falls; `satisfied` fills in the
    others only when nothing known already rules out a stop.

    Attributes:
        checks: The kept lengths at which checks have fallen.
        tau_range: The least, mean and greatest τ at those checks that computed it.
    """

    def __init__(self, outcomes: Outcomes, *, wild_starts: bool = False) -> None:
        self._wild_starts = wild_starts
        self.outcomes, self._criteria = outcomes, outcomes.criteria
        self.checks: list[int] = []
        self.tau_range: dict[int, tuple[float, float, float]] = {}
        self._memory = (max(c.consecutive for c in self._criteria) + 1) * outcomes.every
        self._read_tau: set[str] = set()
        self._last_to_fail: Criterion | None = None

    def record(self, n: int, *, thrifty: bool = True) -> None:
        """Make the check at `n` kept draws. If `thrifty`, a very long τ counts as costly too."""
        outcomes, estimates = self.outcomes, self.outcomes.estimates
        outcomes.forget_before(n - self._memory)
        outcomes.health(n)
        for criterion in self._criteria:
            slow = thrifty and criterion.name in self._read_tau and estimates.tau_is_costly(n)
            # One that the user had to name is tried at once, in case it cannot be evaluated.
            if not slow and not (criterion.costly and (criterion.default or self.checks)):
                reads = estimates.tau_reads
                outcomes.evaluate(criterion, n)
                if estimates.tau_reads > reads:
                    self._read_tau.add(criterion.name)
        self.note_tau(n)
        self.checks.append(n)

    def note_tau(self, n: int) -> None:
        """Keep the range of τ for the history, if it was computed."""
        if self.outcomes.estimates.known("tau", n) and len(tau := self.outcomes.stats(n).tau):
            self.tau_range[n] = (float(tau.min()), float(tau.mean()), float(tau.max()))

    def satisfied(self) -> bool:
        """Whether every criterion has its streak at the latest check."""
        unknown = []
        for order, criterion in enumerate(self._criteria):
            recent = self.checks[-criterion.consecutive :]
            if len(recent) < criterion.consecutive:
                return False
            for n in recent:
                outcome = self.outcomes.known[criterion.name].get(n)
                if outcome is None:
                    unknown.append((criterion.costly, -n, order))
                elif not outcome.passed:
                    return False
        if self.spoilt_by_start(self.checks[-1]) is not None:
            return False
        # Newest first: a failure there rules out a stop for the most checks to come.
        queue = [(self._criteria[order], -back) for _, back, order in sorted(unknown)]
        # What failed last time is the likeliest to fail again, and end the matter cheaply.
        retries = sorted(queue, key=lambda item: item[0] is not self._last_to_fail)
        failures = chain(
            (criterion for criterion, n in retries if self.outcomes.fails_again(criterion, n)),
            (
                criterion
                for criterion, n in queue
                if not self.outcomes.evaluate(criterion, n).passed
            ),
        )
        self._last_to_fail = next(failures, None)
        return self._last_to_fail is None

    def spoilt_by_start(self, n: int) -> int | None:
        """The scalar whose wild start bars a stop, whatever the criteria say."""
        if not self._wild_starts:
            return None
        return wild_start(self.outcomes.estimates, n, self.outcomes.health(n).judged)

    def checks_to_go(self) -> int:
        """The fewest more checks after which, for all that is known, `satisfied` could be true."""
        fewest = 1
        for criterion in self._criteria:
            known, run = self.outcomes.known[criterion.name], 0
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
            outcome = self.outcomes.known[criterion.name].get(n)
            if outcome is None and settle and length < criterion.consecutive:
                outcome = self.outcomes.evaluate(criterion, n)
            if outcome is None or not outcome.passed:
                break
            length += 1
        return length
