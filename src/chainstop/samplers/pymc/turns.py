"""What chains that take turns have in common, under `sample` and under ``callback=``.

A check needs every chain, so no chain may run far ahead of the others. Each takes a few draws, and
then gives its core to another. How the draws are divided into turns has no effect on them.
"""

import time
from collections.abc import Iterable
from typing import Any

from chainstop.samplers.pymc.completion import complete, reconnect
from chainstop.samplers.pymc.steps import SharedValues, copy_step

#: The most draws that a chain takes before another has its turn.
LONGEST_TURN = 50


def end_of_turn(start: int, draws: int, edges: Iterable[int]) -> int:
    """The length at which a turn of `draws` ends, for a chain that is `start` long.

    Args:
        edges: Lengths that no turn may cross, such as the end of warm-up and the next check.
    """
    end = start + min(draws, LONGEST_TURN)
    for edge in edges:
        if start < edge < end:
            end = edge
    return end


class TimedTurn:
    """A turn that begins now, and ends when its chain is `end` long.

    A slow chain's turn ends after `seconds` instead, once the chain is at least `least` long.
    """

    def __init__(self, end: int, seconds: float, least: int = 0) -> None:
        self._end = end
        self._least = least
        self._deadline = time.monotonic() + seconds

    def is_over(self, length: int) -> bool:
        """Whether a chain that is now `length` long must let another go on."""
        if length >= self._end:
            return True
        return length >= self._least and time.monotonic() >= self._deadline


def step_for_chain(step: Any, model: Any) -> tuple[Any, list[Any]]:
    """A working copy of `step` for one more chain in this process, and their shared variables."""
    copy, shared = copy_step(step, model)
    reconnect(copy)
    return copy, shared


def complete_each(steps: Iterable[tuple[Any, SharedValues]], kept: int) -> list[str]:
    """Complete each chain's step method under its own shared values. Returns what went wrong."""
    problems = []
    for step, shared in steps:
        with shared:
            problems += complete(step, kept)
    return problems
