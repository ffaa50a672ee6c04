"""Evaluating costly criteria only when the stop depends on them.

An outcome depends only on the draws before its check, so it is the same whenever it is evaluated.
Nothing in this file can move a stop.
"""

from collections.abc import Sequence

from chainstop.criteria import Criterion
from chainstop.rule.outcomes import Outcomes

#: A criterion, and the kept length of a check at which it must pass.
Required = tuple[Criterion, int]


class LazyEvaluation:
    """Chooses which outcomes to evaluate, and in which order."""

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes = outcomes
        #: How far back a streak can reach, in draws.
        self._memory = (outcomes.rule.longest_streak + 1) * outcomes.every
        #: The names of the criteria that have been seen to read τ.
        self._read_tau: set[str] = set()
        self._last_to_fail: Criterion | None = None

    def evaluate_cheap(self, n: int, *, first: bool, thrifty: bool) -> None:
        """Evaluate the criteria that cost little at a new check, which may be the `first`."""
        outcomes = self._outcomes
        outcomes.forget_before(n - self._memory)
        outcomes.health(n)
        for criterion in outcomes.criteria:
            if self._can_wait(criterion, n, first=first, thrifty=thrifty):
                continue
            reads = outcomes.estimates.tau_reads
            outcomes.evaluate(criterion, n)
            if outcomes.estimates.tau_reads > reads:
                self._read_tau.add(criterion.name)
        outcomes.note_tau(n)

    def _can_wait(self, criterion: Criterion, n: int, *, first: bool, thrifty: bool) -> bool:
        reads_tau = criterion.name in self._read_tau
        if thrifty and reads_tau and self._outcomes.estimates.tau_is_costly(n):
            return True
        # One that the user had to name is tried at once, in case it cannot be evaluated.
        if first and not criterion.default:
            return False
        return criterion.costly

    def all_pass(self, required: Sequence[Required]) -> bool:
        """Whether all of `required` pass. It stops at the first failure, and seeks it cheaply."""
        outcomes = self._outcomes
        if any(outcomes.known_to_fail(criterion, n) for criterion, n in required):
            return False
        unknown = [(c, n) for c, n in required if n not in outcomes.known[c.name]]
        # The newest check comes first, as a failure there rules out the most stops to come.
        unknown.sort(key=lambda each: (each[0].costly, -each[1]))
        self._last_to_fail = self._first_to_fail(unknown)
        return self._last_to_fail is None

    def _first_to_fail(self, unknown: Sequence[Required]) -> Criterion | None:
        # What failed last time is the likeliest to fail again, so it is retried first.
        retries = sorted(unknown, key=lambda each: each[0] is not self._last_to_fail)
        for criterion, n in retries:
            if self._outcomes.fails_again(criterion, n):
                return criterion
        for criterion, n in unknown:
            if not self._outcomes.evaluate(criterion, n).passed:
                return criterion
        return None
