"""When a checkpoint is written, and what each write adds."""

from __future__ import annotations

import errno
import json
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.errors import InputError, describe, warn
from chainstop.readers.binary import checkpoint as stored
from chainstop.readers.binary.checkpoint import Contents, Groups
from chainstop.readers.binary.trees import write_tree
from chainstop.readers.reader import naming
from chainstop.samplers.checkpoint.folder import Folder, require_ours
from chainstop.samplers.checkpoint.sigterm import Sigterm
from chainstop.wording import count, plain

_log = logging.getLogger("chainstop")

#: Errors that may pass while the run goes on.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The share of the interval after which a write begins, which leaves it time to end.
_EARLY = 0.9

#: Given a chain and a span of its rows, returns them as ``(row, ...)`` arrays.
Rows = Callable[[int, slice], Groups]


class Checkpoint(ExitStack):
    """The writer of one checkpoint, inside a ``with`` block. A write that fails only warns.

    Attributes:
        contents: What is stored. Shorten its `lengths` to have the next write replace rows.
        setup: What identifies the run.
        state: What the sampler needs beside its draws, in order to go on.
        failure: Why the last write failed, if it did.
    """

    def __init__(self, path: Path, every: float) -> None:
        super().__init__()
        self.path, self.every = path, every
        self.contents = Contents()
        self.setup: Any = None
        self.state: Any = None
        self.failure: str | None = None
        self.sigterm = Sigterm()
        self._folder = Folder(path)
        self._began = self._next = math.inf
        #: When sampling would have started, had it never been broken off.
        self._origin: float | None = None

    def read(self) -> bool:
        """Take up what the path holds, and return whether that includes any draws."""
        with naming(self.path):
            require_ours(self.path)
            if (self.path / stored.HEAD).exists():
                self.contents, self.setup, self.state = stored.read_head(
                    self.path, "setup", "state"
                )
        return any(self.contents.lengths)

    def claim(self) -> None:
        """Become the path's one writer."""
        self.callback(self.sigterm.release)
        self.callback(self._folder.release)
        self.sigterm.last_acts.append(self._say_where)
        try:
            self._folder.claim()
        except OSError as error:
            if error.errno not in _NO_ROOM:
                cause = f"The checkpoint {self.path} cannot be written ({_cause(error)})."
                raise InputError(plain(cause)) from error
            self._fail(error)

    def start(self, library: str, **attrs: str) -> None:
        """`library` is sampling, and its adapter will from now on watch `wait` and `sigterm`."""
        version = import_module(library).__version__
        attrs |= {"inference_library": library, "inference_library_version": version}
        self.contents = replace(self.contents, attrs=attrs)
        self.begin()
        self._origin = self._began - self.contents.seconds
        self.sigterm.hold()

    @property
    def started(self) -> bool:
        return self._origin is not None

    @property
    def wait(self) -> float:
        """Seconds until a write should begin."""
        return -math.inf if self.sigterm.waiting else self._next - time.monotonic()

    def begin(self, moment: float | None = None) -> None:
        """Mark the moment that the next write will have saved the run up to."""
        self._began = time.monotonic() if moment is None else moment
        self._next = self._began + _EARLY * self.every

    def write(
        self,
        rows: Rows | None = None,
        lengths: Sequence[int] = (),
        *,
        state: Any = None,
        result: Any = None,
        **changes: Any,
    ) -> None:
        """Add the `rows` that bring the chains to `lengths`, and make `changes` to `contents`."""
        start = time.monotonic()
        with self.failing_softly():
            if not self._folder.claimed:
                self._claim_late()
            contents = replace(
                self.contents, every=self.every, kept=changes.pop("kept", None), **changes
            )
            if rows:
                contents = self._add_part(contents, rows, lengths)
                contents = replace(contents, seconds=start - (self._origin or start))
            sections = {"contents": vars(contents), "setup": self.setup}
            self._folder.put(stored.HEAD, partial(_head, **sections, state=state, result=result))
            self.contents, self.state, self.failure = contents, state, None
        # Start earlier where draws or the disk are slow, but leave the sampler half of the time.
        now = time.monotonic()
        latest = self._began + self.every - 1.5 * (now - self._began)
        self._next = max(min(self._next, latest), 2 * now - start)

    @contextmanager
    def failing_softly(self) -> Iterator[None]:
        """For work toward a write, whose failure must not end the run."""
        self.sigterm.writing = True
        try:
            yield
        except Exception as error:
            self._fail(error)
        finally:
            self.sigterm.writing = False

    def write_kept(self, draws: Draws, length: int, **changes: Any) -> None:
        """Store the first `length` of a run's `draws` after tuning, with no sampler's state."""
        tune = self.contents.tune
        groups = {"posterior": draws.posterior, "sample_stats": draws.sample_stats}

        def rows(chain: int, span: slice) -> Groups:
            at = chain, slice(span.start - tune, span.stop - tune)
            return {g: {name: a[at] for name, a in of.items()} for g, of in groups.items()}

        self.write(rows, [tune + length] * draws.chains, **{**described(draws), **changes})

    def _add_part(self, contents: Contents, rows: Rows, lengths: Sequence[int]) -> Contents:
        starts = contents.lengths or [0] * len(lengths)
        stops = [max(pair) for pair in zip(starts, lengths, strict=True)]
        if stops == starts:
            return contents
        chains = [rows(at, slice(*span)) for at, span in enumerate(zip(starts, stops, strict=True))]
        # A later sampler may add a statistic or lack one. Only those of every row are kept.
        variables = {
            group: {
                name: (array.dtype.str, array.shape[1:])
                for name, array in of.items()
                if array.dtype.kind in "biufc"
                and (not any(starts) or _fits(contents.variables.get(group, {}).get(name), array))
            }
            for group, of in chains[0].items()
        }

        def fill(part: Any) -> None:
            part["starts"], part["counts"] = starts, np.subtract(stops, starts)
            for group, names in variables.items():
                for name in names:
                    joined = np.concatenate([chain[group][name] for chain in chains])
                    if len(joined) != sum(stops) - sum(starts):
                        raise InputError(f"some draws of {name} are not in memory")
                    part[stored.dataset_name(group, name)] = joined

        self._folder.put(stored.part_name(contents.parts + 1), fill)
        return replace(contents, parts=contents.parts + 1, lengths=stops, variables=variables)

    def _claim_late(self) -> None:
        """There was no room even for the lock, so another run may have come first."""
        self._folder.claim()
        if (self.path / stored.HEAD).exists() and not self.contents.parts:
            self._folder.release()
            raise InputError("another run has written to it")

    def _fail(self, error: Exception) -> None:
        first, self.failure = self.failure is None, _cause(error)
        if first:
            warn(
                plain(
                    f"The checkpoint {self.path} could not be written ({self.failure}). It still "
                    f"holds {self.holding}. No draw in memory is lost, and the next write will "
                    "try again."
                )
            )

    @property
    def holding(self) -> str:
        contents = self.contents
        if contents.shortest > contents.tune:
            return f"{count(contents.shortest - contents.tune, 'draw')} of each chain"
        return "part of the tuning" if any(contents.lengths) else "no draws"

    def _say_where(self) -> None:
        _log.warning(
            "chainstop: ending on SIGTERM. %s holds %s. Run the same line again to go on.",
            plain(self.path),
            self.holding,
        )


def described(draws: Draws) -> dict[str, Any]:
    """The fields of `Contents` that let a reader judge these draws as their live run does."""
    labels = {dim: np.asarray(values) for dim, values in draws.coords.items()}
    return {
        "dims": {name: tuple(dim or "" for dim in dims) for name, dims in draws.dims.items()},
        "coords": {dim: _storable(x) for dim, x in labels.items() if dim not in ("chain", "draw")},
        "facts": json.dumps({"free": sorted(draws.free), **draws.roles.stored()}),
        "notes": draws.notes,
    }


def _storable(labels: Any) -> Any:
    return labels if labels.dtype.kind in "biufmMU" else np.vectorize(str, otypes=[object])(labels)


def _fits(row: tuple[str, tuple[int, ...]] | None, array: Any) -> bool:
    return row is not None and row[1] == array.shape[1:]


def _head(file: Any, **sections: Mapping[str, Any] | None) -> None:
    file.attrs[stored.VERSION_ATTR] = stored.VERSION
    for name, tree in sections.items():
        if tree is not None:
            write_tree(file.create_group(name), tree)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "the disk is full: no space left on device"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return describe(error)
