"""When a checkpoint is written, and what each write adds."""

import errno
import json
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from chainstop.checkpoint.folder import Folder, require_ours
from chainstop.checkpoint.format import Head, read_head
from chainstop.checkpoint.signals import Signals
from chainstop.checkpoint.trees import Groups
from chainstop.draws import Draws
from chainstop.draws.idata import run_facts
from chainstop.errors import InputError, describe, log, warn
from chainstop.wording import count

#: Errors that may pass while the run goes on.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The share of the interval after which a write begins, which leaves it time to end.
_EARLY = 0.9


class Checkpoint:
    """The writer of one checkpoint, inside a ``with`` block. A write that fails only warns.

    Args:
        every: The most seconds between two writes.

    Attributes:
        stored: The head as it is on disk.
        head: The head as the next write will leave it.
        failure: Why the last write failed, if it did.
    """

    def __init__(self, path: Path, every: float) -> None:
        self.path, self.every = path, every
        self.signals = Signals(self.write, self._announce)
        self.failure: str | None = None
        self._folder = Folder(path)
        self._refusal: InputError | None = None
        #: The rows that wait for the next write, each with the number of its first.
        self._pending: list[tuple[int, Groups]] = []
        self._next = math.inf
        require_ours(path)
        try:
            self._folder.claim()
        except InputError as error:
            self._refusal = error
        except OSError as error:
            if error.errno not in _NO_ROOM:
                cause = f"The checkpoint {path} cannot be written ({_cause(error)})."
                self._refusal = InputError(cause)
        try:
            self.stored = self.head = read_head(path)
        except BaseException:
            self._folder.release()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.write()  # an error in warm-up leaves no result to do it
            self.signals.release()
        finally:
            self._folder.release()

    def require_writable(self) -> None:
        """Refuse to sample if another run has the folder. A finished run is only read."""
        if self._refusal:
            raise self._refusal

    def start(self) -> None:
        """Start the clock, and hold back signals. The caller must watch `due` and `signals`."""
        self._next = time.monotonic() + _EARLY * self.every
        self.signals.hold()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def clear(self) -> None:
        """Forget every row, for a run that has to begin again."""
        self.head = Head(setup=self.head.setup)
        self.write()

    def add(self, start: int, rows: Groups, state: Any = None, **changes: Any) -> None:
        """Take the `rows` from number `start` on, the sampler's `state` after them, and `changes`.

        The first rows decide which variables are stored. Any that later ones lack are left blank.
        """
        contents = self.head.contents
        chains, added = next(iter(rows["posterior"].values())).shape[:2]
        if start == 0:
            variables = {
                group: {
                    name: (array.dtype.str, array.shape[2:])
                    for name, array in arrays.items()
                    if array.dtype.kind in "biufc"
                }
                for group, arrays in rows.items()
            }
            contents = replace(contents, variables=variables, parts=0, extra=[])
        lengths = [start + added] * chains
        if state is not None and contents.lengths:  # a chain's state may lie beyond these rows
            lengths = np.maximum(lengths, contents.lengths).tolist()
        contents = replace(contents, **{"lengths": lengths, "kept": None, **changes})
        with self.changing():
            self._pending.append((start, rows))
            self.head = Head(contents, self.head.setup, state)

    def write(self) -> None:
        """Store all that was added, and the head if it has changed."""
        began = time.monotonic()
        if self.head is not self.stored:
            with self.changing():
                if not self._folder.claimed:
                    self._claim_late()
                head = replace(self.head, contents=replace(self.head.contents, every=self.every))
                self._folder.write(head, ((at, _records(head, rows)) for at, rows in self._pending))
                self.stored, self.head, self._pending, self.failure = head, head, [], None
        # However slow the disk is, the sampler is left half of the time.
        now = time.monotonic()
        self._next = max(began + _EARLY * self.every, 2 * now - began)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """A block of work toward a write, whose failure must not end the run."""
        was, self.signals.busy = self.signals.busy, True
        try:
            yield
        except Exception as error:
            first, self.failure = self.failure is None, _cause(error)
            if first:
                warn(
                    f"The checkpoint {self.path} could not be written ({self.failure}). It "
                    f"still holds {self.holding}. No draw in memory is lost, and the next "
                    "write will try again."
                )
        finally:
            self.signals.busy = was

    @property
    def holding(self) -> str:
        """What is on disk, in words."""
        contents = self.stored.contents
        if contents.shortest > contents.tune:
            return f"{count(contents.shortest - contents.tune, 'draw')} of each chain"
        return "part of the warm-up" if any(contents.lengths) else "no draws"

    def _claim_late(self) -> None:
        """There was no room even for the lock, so another run may have come first."""
        self._folder.claim()
        if read_head(self.path).contents.lengths != self.stored.contents.lengths:
            self._folder.release()
            raise InputError("another run has written to it")

    def _announce(self, number: int) -> None:
        name, where = signal.Signals(number).name, f"{self.path} holds {self.holding}"
        log(f"ending on {name}. {where}. Run the same line again to go on.")


def described(draws: Draws) -> dict[str, Any]:
    """The fields of `Contents` that let a reader judge these draws as their live run does."""
    labels = {dim: np.asarray(values) for dim, values in draws.coords.items()}
    return {
        "dims": {name: tuple(dim or "" for dim in dims) for name, dims in draws.dims.items()},
        "coords": {dim: _storable(x) for dim, x in labels.items() if dim not in ("chain", "draw")},
        "facts": json.dumps(run_facts(draws)),
        "notes": draws.notes,
    }


def _storable(labels: Any) -> Any:
    return labels if labels.dtype.kind in "biufmMU" else np.vectorize(str, otypes=[object])(labels)


def _records(head: Head, rows: Groups) -> Any:
    """`rows` as the file holds them: one record for each draw and chain, in that order."""
    shape = next(iter(rows["posterior"].values())).shape[:2]
    records = np.zeros(shape[::-1], head.contents.record)
    for group, names in head.contents.variables.items():
        for name in names:
            column, values = records[f"{group}/{name}"].swapaxes(0, 1), rows[group].get(name)
            if values is not None and values.shape == column.shape:
                column[...] = values
            elif column.dtype.kind == "f":
                column[...] = np.nan
    return records


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "the disk is full: no space left on device"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return describe(error)
