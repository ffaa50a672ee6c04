"""Whether every criterion has passed enough checks in a row, since one burn-in cut."""

from chainstop.criteria import Criterion
from chainstop.rule.lazy import LazyEvaluation
from chainstop.rule.outcomes import Outcomes


class Streaks:
    """Counts each criterion's consecutive passes.

    Attributes:
        checks: The kept lengths at which checks have fallen.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        self.outcomes = outcomes
        self.checks: list[int] = []
        self._lazy = LazyEvaluation(outcomes)

    def record(self, n: int, *, thrifty: bool = True) -> None:
        """Make the check at `n` kept draws. If `thrifty`, a very long τ counts as costly."""
        self._lazy.evaluate_cheap(n, first=not self.checks, thrifty=thrifty)
        self.checks.append(n)

    def satisfied(self) -> bool:
        """Whether every criterion has passed each of the last checks that its streak asks for."""
        required = []
        for criterion in self.outcomes.criteria:
            if len(self.checks) < criterion.consecutive:
                return False
            last_checks = self.checks[-criterion.consecutive :]
            required += [(criterion, n) for n in last_checks]
        return self._lazy.all_pass(required)

    def checks_to_go(self) -> int:
        """The fewest more checks that `satisfied` needs, going by the outcomes known so far."""
        fewest = 0
        for criterion in self.outcomes.criteria:
            unbroken = 0
            for n in reversed(self.checks[-criterion.consecutive :]):
                if self.outcomes.known_to_fail(criterion, n):
                    break
                unbroken += 1
            fewest = max(fewest, criterion.consecutive - unbroken)
        return fewest

    def known_streak(self, criterion: Criterion) -> int:
        """The checks that are known to have passed in a row, up to a full streak."""
        return self._passes_in_a_row(criterion, self.checks[-criterion.consecutive :])

    def streak(self, criterion: Criterion) -> int:
        """The checks passed in a row, for a report. Any that a full streak needs are evaluated."""
        for n in reversed(self.checks[-criterion.consecutive :]):
            if self.outcomes.known_to_fail(criterion, n):
                break
            if not self.outcomes.evaluate(criterion, n).passed:
                break
        if criterion.costly:  # how many earlier checks are known is then an accident
            return self.known_streak(criterion)
        return self._passes_in_a_row(criterion, self.checks)

    def _passes_in_a_row(self, criterion: Criterion, checks: list[int]) -> int:
        known = self.outcomes.known[criterion.name]
        length = 0
        for n in reversed(checks):
            if n not in known or not known[n].passed:
                break
            length += 1
        return length
