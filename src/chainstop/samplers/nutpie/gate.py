"""Holding each of nutpie's chains at a given length, which nutpie itself cannot do."""

from __future__ import annotations

import threading


class Gate:
    """Keeps fast chains from running past the stop while the slowest one is getting there.

    Each chain has a thread of its own, which calls `on_draw` before it records a draw.
    """

    def __init__(self, chains: int) -> None:
        self._chains, self._limit = chains, 0.0
        self._counts: dict[int, int] = {}
        self._changed = threading.Condition()

    def on_draw(self) -> None:
        thread = threading.get_ident()
        count = self._counts[thread] = self._counts.get(thread, 0) + 1
        if count > self._limit:
            with self._changed:
                self._changed.notify_all()
                self._changed.wait_for(lambda: count <= self._limit)

    def open_to(self, limit: float) -> None:
        """Let each chain go on until it has recorded `limit` draws, tuning included."""
        with self._changed:
            self._limit = limit
            self._changed.notify_all()

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for every chain to be held, and return whether they all are."""
        with self._changed:
            return self._changed.wait_for(self._all_held, seconds)

    def _all_held(self) -> bool:
        return sum(count > self._limit for count in list(self._counts.values())) >= self._chains
