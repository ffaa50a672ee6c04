"""Which of PyMC's chains takes the next turn, and where each block of draws ends."""

from collections.abc import Collection, Sequence

from chainstop.samplers.pymc.chains import Turn
from chainstop.samplers.pymc.turns import LONGEST_TURN, end_of_turn

#: A turn lasts about this many seconds.
_TURN_SECONDS = 0.1
#: Seconds of sampling by which a chain may lead the slowest.
_LEAD_SECONDS = 2.0


class TurnSchedule:
    """Plans blocks of draws, each of which is one turn for every chain.

    The turns of all chains end at the same lengths, so that each block comes with the state of
    every chain.

    Args:
        lengths: Each chain's length at the start.
        every: The draws between checks.

    Attributes:
        reached: Each chain's length.
        ends: The lengths at which the blocks that are in progress end.
    """

    def __init__(self, lengths: Sequence[int], every: int) -> None:
        self.reached = list(lengths)
        self.ends: list[int] = []
        self._every = every
        self._seconds_per_draw = [0.0 for _ in lengths]
        self._turn_seconds = _TURN_SECONDS
        self._turn_draws = 0

    @property
    def has_block(self) -> bool:
        """Whether every chain has reached the end of the next block."""
        return bool(self.ends) and min(self.reached) >= self.ends[0]

    def furthest_behind(self, busy: Collection[int]) -> int:
        """The shortest of the chains that are not `busy`."""
        idle = [chain for chain in range(len(self.reached)) if chain not in busy]
        return min(idle, key=lambda chain: self.reached[chain])

    def next_end(self, chain: int) -> int | None:
        """Where the next turn of `chain` ends, or None if it has finished every planned block."""
        for end in self.ends:
            if end > self.reached[chain]:
                return end
        return None

    def plan_block(self, length: int, tune: int, limit: int) -> bool:
        """Plan one more block, unless the `limit` is reached or the fast chains are far ahead.

        Args:
            length: The draws that have been given out in blocks so far.
        """
        start = self.ends[-1] if self.ends else length
        if start >= limit:
            return False
        slowest = max(self._seconds_per_draw)
        if len(self.ends) > 1 and (start - length) * slowest > _LEAD_SECONDS:
            return False
        # Turns lengthen only gently, since draws can slow down.
        fitting = self._turn_seconds / max(slowest, 1e-9)
        self._turn_draws = max(1, int(min(fitting, 2 * self._turn_draws, LONGEST_TURN)))
        edges = (limit, self._next_pause(start, tune))
        self.ends.append(end_of_turn(start, self._turn_draws, edges))
        return True

    def count(self, chain: int, turn: Turn) -> None:
        """Add a finished turn to the length of its chain, and learn that chain's pace from it."""
        self.reached[chain] += len(turn.draws)
        self._seconds_per_draw[chain] = turn.seconds / len(turn.draws)
        # The state of DEMetropolisZ holds its whole history, and grows costly to take.
        self._turn_seconds = max(_TURN_SECONDS, 50 * turn.state_seconds)

    def cancel_beyond(self, length: int) -> None:
        """Drop the planned blocks that end after `length`."""
        self.ends = [end for end in self.ends if end <= length]

    def _next_pause(self, length: int, tune: int) -> int:
        """The end of warm-up, or else the first check after `length`."""
        if length < tune:
            return tune
        return length + self._every - (length - tune) % self._every
