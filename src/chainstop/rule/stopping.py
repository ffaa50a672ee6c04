"""Whether a check passes, and whether a live run that has passed may stop."""

import math
from dataclasses import replace

from chainstop.rule.outcomes import Outcomes
from chainstop.rule.rule import Rule
from chainstop.rule.streaks import Streaks


def passes(streaks: Streaks) -> bool:
    """Whether the latest check passes: every streak is complete, and the start is not wild."""
    if streaks.checks_to_go():
        return False
    if streaks.outcomes.wild_start(streaks.checks[-1]) is not None:
        return False
    return streaks.satisfied()


class Stopping:
    """Applies the floor, the early limits and the second pass to a live run, since one cut.

    A `min_draws` above the rule's own floor only delays the stop, so the checks before it count.

    Args:
        had_transient: Whether the run was resumed, or had its start cut. What is left of a
            transient hides in a short run, so no early pass is then enough.
    """

    def __init__(self, rule: Rule, *, had_transient: bool = False) -> None:
        self._rule = rule
        self._had_transient = had_transient
        #: The length from which a second pass counts, or 0 before a first pass that needs one.
        self.second_pass = 0
        self._confirmed = rule.confirmation is None

    @property
    def earliest(self) -> int:
        """The kept length before which the run cannot stop, for all that is known."""
        return max(self._rule.least_live, self.second_pass)

    def reached(self, streaks: Streaks) -> bool:
        """Whether the run stops at its latest check. Call this once at each, in order."""
        n = streaks.checks[-1]
        # A run can be under the rule's floor and yet stop only if `min_draws` has lifted that.
        if not self._confirmed and n >= self._rule.floors.live:
            self._confirmed = self._confirms(streaks, n)
            if not self._confirmed:
                return False
        return n >= self._rule.least_live and passes(streaks)

    def _confirms(self, streaks: Streaks, n: int) -> bool:
        """Whether the check at `n` passes, and by more than luck."""
        confirmation = self._rule.confirmation
        assert confirmation
        if n < self.second_pass or not passes(streaks):
            return False
        if self.second_pass:
            return True
        if n <= confirmation.full_length and not self._had_transient:
            return _meets_early_limits(streaks.outcomes, n, n / confirmation.full_length)
        later = max(confirmation.growth * n, confirmation.full_length)
        self.second_pass = self._rule.every * math.ceil(later / self._rule.every)
        return False

    def expected(self, next_pass: float) -> float:
        """The length at which a run should stop, if its criteria next pass at `next_pass`."""
        confirmation = self._rule.confirmation
        unconfirmed = not self._confirmed and not self.second_pass
        if confirmation and unconfirmed and next_pass > confirmation.full_length:
            next_pass *= confirmation.growth
        return max(next_pass, self.earliest)


def as_saved(rule: Rule) -> Stopping:
    """What `check` asks of a run, which is one bare pass from the floor of a saved run on."""
    return Stopping(replace(rule, min_draws=rule.least_saved, confirmation=None))


def _meets_early_limits(outcomes: Outcomes, n: int, share: float) -> bool:
    """Whether `n` draws, which are this `share` of the full length, meet every early limit."""
    if share >= 1:
        return True
    for criterion in outcomes.criteria:
        if criterion.early_limit and not outcomes.meets_early_limit(criterion, n, share):
            return False
    return True
