"""Chains in JAX, advanced by one function that is compiled once. It needs no sampling library.

NumPyro's ``MCMC.run`` cannot do this: it compiles again for each new length.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from chainstop.samplers.protocol import Block

#: The most draws per chain that one call returns, and the most bytes.
_ROOM, _ROOM_BYTES = 200, 2**22
#: Compiled code cannot be interrupted, so it is entered for about this many seconds at a time.
_SECONDS = 0.5


class CompiledChains(ABC):
    """The part of a `Sampler` that steps its chains. A subclass says what a step is.

    The chains are stepped in groups: one for each chain if sequential, or else one for all.

    Args:
        method: A ``chain_method``. If it is "vectorized", the subclass is given the state of all
            the chains at once, and otherwise that of one.
    """

    #: Arrays to pass to the compiled function, rather than build into it.
    _data: Any = None

    def __init__(self, chains: int, method: Any, thinning: int = 1) -> None:
        self.chains, self.length, self.tune, self._thinning = chains, 0, 0, thinning
        self.notes: list[str] = []
        method = method if chains > 1 else "sequential"
        self._sequential, self._vectorized = method == "sequential", method == "vectorized"
        self._across = jax.pmap if method == "parallel" else method if callable(method) else None
        self._compiled = self._mapped(jax.jit(self._loop))
        self._states: list[Any] = []
        #: The steps to take in the next call, and the draws that it has room for.
        self._pace, self._room = 1.0, 1

    @abstractmethod
    def _step(self, state: Any, data: Any) -> Any:
        """The next state, inside compiled code."""

    @abstractmethod
    def _record(self, state: Any, data: Any) -> Any:
        """The arrays to keep of a state, inside compiled code."""

    @abstractmethod
    def _named(self, recorded: Any) -> Block:
        """What `_record` gave, with a chain and a draw axis, as a block."""

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        if halting():
            return None
        began, thinning = time.monotonic(), self._thinning
        if self.length < self.tune:
            limit, thinning = min(limit, self.tune), 1
        count = max(1, min(limit - self.length, self._room, int(self._pace / thinning)))
        results = [self._compiled(self._inputs(state, count, thinning)) for state in self._states]
        block = self._block(jax.device_get([rows for _, rows in results]), count)
        self._states, self.length = [state for state, _ in results], self.length + count
        # Steps can grow much slower in warm-up, so the calls may lengthen only gently.
        fitting = _SECONDS * count * thinning / max(time.monotonic() - began, 1e-6)
        self._pace = min(fitting, 4 * max(self._pace, 1))
        return block

    def close(self) -> None:  # noqa: B027
        """Nothing runs between blocks."""

    def _prepare(self, states: Sequence[Any]) -> Block:
        """Start at the `states` of the groups, and return a block of no draws."""
        after, shapes = jax.eval_shape(self._compiled, self._inputs(states[0], 0, 0))
        self._states = [jax.tree.map(_typed_like, state, after) for state in states]
        blank = [jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)] * len(states)
        self._room = self._block(blank, _ROOM).length
        return self._block(blank, 0)

    def _mapped(self, function: Callable[..., Any]) -> Any:
        """A `function` of one chain, or of vectorized ones, as a function of a group."""
        return self._across(function) if self._across else function

    def _grouped(self, tree: Any) -> list[Any]:
        """Arrays whose first axis is the chain, divided among the groups."""
        if not self._sequential:
            return [tree]
        return [jax.tree.map(lambda x, at=at: x[at], tree) for at in range(self.chains)]

    def _stacked(self, groups: Sequence[Any]) -> Any:
        """The reverse of `_grouped`."""
        return jax.tree.map(lambda *x: np.stack(x), *groups) if self._sequential else groups[0]

    def _inputs(self, state: Any, count: int, thinning: int) -> tuple[Any, ...]:
        counts = np.array([count, thinning], np.int32)
        return state, np.tile(counts, (self.chains, 1)) if self._across else counts, self._data

    def _loop(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        """Take some draws. Their number is a value, not a shape, so any number is one program."""
        first, (count, thinning), data = inputs
        record = jax.jit(self._record)  # so that it is traced once

        def draw(row: Any, carried: tuple[Any, Any]) -> tuple[Any, Any]:
            state, rows = carried
            if self._thinning == 1:
                state = self._step(state, data)
            else:
                state = jax.lax.fori_loop(0, thinning, lambda _, at: self._step(at, data), state)
            return state, jax.tree.map(lambda x, new: x.at[row].set(new), rows, record(state, data))

        shapes = jax.eval_shape(record, first, data)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
        room = int(np.clip(_ROOM_BYTES // max(size, 1), 1, _ROOM))
        blank = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(0, count, draw, (first, blank))  # type: ignore[no-any-return]

    def _block(self, groups: Sequence[Any], count: int) -> Block:
        """The first `count` rows of each group's arrays."""

        def by_chain(rows: Any) -> Any:
            if self._vectorized and rows.shape[1:2] != (self.chains,):  # one for a whole ensemble
                rows = np.broadcast_to(rows, (self.chains, *rows.shape))
            elif self._vectorized:
                rows = rows.swapaxes(0, 1)
            return rows[:, :count].copy()

        return self._named(jax.tree.map(by_chain, self._stacked(groups)))


def _typed_like(leaf: Any, after: Any) -> Any:
    """`leaf` in the type that a step gives it, or the second call would be compiled anew."""
    weak = jax.typeof(leaf).weak_type and not after.weak_type
    return jnp.array(leaf, after.dtype) if weak else leaf
