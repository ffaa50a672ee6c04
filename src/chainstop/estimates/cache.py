"""Statistics of any prefix of the kept draws, cached, and carried forward from check to check."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.table import Read, Table
from chainstop.errors import SettingError
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.autocorr import tau_and_window
from chainstop.stats.between import RunningParts, compare, compare_ensembles
from chainstop.stats.ess import mean_precision
from chainstop.stats.guard import Kernel
from chainstop.stats.layout import CHUNK, map_chunks
from chainstop.stats.moments import Moments
from chainstop.stats.rank import RANK_STATISTICS, rank_kernel
from chainstop.stats.running_tau import RunningTau

#: With a window longer than this, τ costs too much to update at every check.
_LONG_WINDOW = 1024


def ensemble_members(ensemble: NDArray[Any] | None) -> list[Ints]:
    """The chains of each ensemble."""
    if ensemble is None:
        return []
    return [np.flatnonzero(ensemble == label) for label in dict.fromkeys(ensemble.tolist())]


def _centring_length(n: int) -> int:
    """How many of `n` kept draws place the angles, in a live run and a saved one alike."""
    return 1 << n.bit_length() - 1 if n > 0 else 0


class Estimates:
    """What lies behind ``stats``, for every scalar in the draws of `table` from `cut` on.

    Angles are unwrapped around centres that suit a run of `length` kept draws, by default all.

    Attributes:
        joined: How many ensembles are joined end to end for τ: over one only in RadVel's presets.
        tau_reads: How often τ has been asked for, which shows who reads it.
    """

    def __init__(
        self,
        table: Table,
        cut: int,
        *,
        join: bool = False,
        workers: int = 1,
        length: int | None = None,
    ) -> None:
        self.table, self.cut, self.workers = table, cut, workers
        self.scalars, self.chains = table.scalars, table.draws.chains
        self.ensemble = table.draws.ensemble
        self.members = ensemble_members(self.ensemble)
        self.joined = max(1, len(self.members)) if join else 1
        if self.joined > 1 and len({len(chains) for chains in self.members}) > 1:
            raise SettingError(
                "The radvel presets need the same number of walkers in each ensemble."
            )
        self._cache: dict[tuple[str, int], Any] = {}
        self._centred_at = _centring_length(table.draws.length - cut if length is None else length)
        read = table.centred(cut, cut + self._centred_at)
        # Not a method: a cycle would keep a large block alive until the garbage collector ran.
        self._read: Read = lambda start, stop, some: read(cut + start, cut + stop, some)
        self._follow = lambda start, stop: table.follow(cut + start, cut + stop)
        self._running_tau = RunningTau(
            self._read, self._follow, self.scalars.size, self.chains, workers
        )
        self._parts = RunningParts()
        self.tau_reads = self._next_cheap_tau = 0

    def for_length(self, n: int) -> "Estimates":
        """These estimates, or new ones if a run of `n` kept draws centres its angles elsewhere."""
        if not self.table.periods.any() or _centring_length(n) == self._centred_at:
            return self
        return Estimates(self.table, self.cut, join=self.joined > 1, workers=self.workers, length=n)

    def forget_before(self, n: int) -> None:
        for key in [key for key in self._cache if key[1] < n]:
            del self._cache[key]

    def tau_is_costly(self, n: int) -> bool:
        """Whether τ's window is so long that it should be updated only if the stop needs it."""
        return n < self._next_cheap_tau

    def known(self, name: str, n: int) -> bool:
        return (name, n) in self._cache

    def values(self, n: int, columns: Ints) -> Floats:
        return self._read(0, n, slice(None) if len(columns) == self.scalars.size else columns)

    def moments(self, n: int) -> Moments:
        return self._cached("moments", n, self._moments)

    def tau(self, n: int) -> Floats:
        """τ and its window, as two rows."""
        self.tau_reads += 1
        return self._cached("tau", n, self._tau)

    def between(self, n: int) -> Floats:
        """Gelman-Rubin and Tz, as two rows."""
        return self._cached("between", n, self._between)

    def precision(self, n: int) -> Floats:
        """ESS of the mean, its MCSE and the lag-1 autocorrelation, as three rows."""
        return self._cached("precision", n, self._precision)

    def ranks(self, n: int) -> Floats:
        """The `RANK_STATISTICS`, one to a row."""
        return self._cached("ranks", n, self._ranks)

    def some(self, table: str, rows: list[int], n: int, columns: Ints) -> Floats:
        """Rows of `ranks` or `precision` for a few scalars, without computing the others'."""
        if self.known(table, n):
            return self._cache[table, n][rows][:, columns]
        if table == "precision":
            return self.apply(mean_precision, n, columns)[rows]
        names = [RANK_STATISTICS[row] for row in rows]
        return self.apply(rank_kernel(names, len(columns) * self.chains * n), n, columns)

    def apply(self, kernel: Kernel, n: int, some: Ints | None = None) -> Floats:
        """Run `kernel` on the first `n` draws of `some` scalars, or of all, a chunk at a time."""
        return map_chunks(
            lambda span: kernel(self._read(0, n, span if some is None else some[span])),
            self.scalars.size if some is None else len(some),
            self.chains * n,
            self.workers,
        )

    def _cached(self, name: str, n: int, compute: Callable[[int], Any]) -> Any:
        if (name, n) not in self._cache:
            with np.errstate(all="ignore"):
                self._cache[name, n] = compute(n)
        return self._cache[name, n]

    def _moments(self, n: int) -> Moments:
        start = max((at for name, at in self._cache if name == "moments" and at < n), default=0)
        if start:
            self._follow(start, n)
            return self._cache["moments", start].extended(self._read(start, n, slice(None)))
        step = max(1, CHUNK // (self.chains * n))
        spans = (slice(first, first + step) for first in range(0, self.scalars.size, step))
        return Moments.stacked([Moments.of(self._read(0, n, span)) for span in spans])

    def _tau(self, n: int) -> Floats:
        if self.joined > 1:
            tau = self.apply(self._joined_tau, n)
        else:
            tau = self._running_tau.at(self.moments(n))
        slow = tau[1].max() > _LONG_WINDOW
        self._next_cheap_tau = max(self._next_cheap_tau, int(1.1 * n)) if slow else 0
        return tau

    def _joined_tau(self, x: Floats) -> Floats:
        return tau_and_window(np.concatenate([x[:, chains] for chains in self.members], axis=-1))

    def _between(self, n: int) -> Floats:
        moments = self.moments(n)
        if self.chains == 1:
            self._follow(0, n)
            return self._parts.at(self._read(0, n, slice(None))[:, 0], moments.exponent)
        if len(self.members) > 1:
            return compare_ensembles(moments, self.members)
        return compare(moments.mean, moments.squares, n)

    def _precision(self, n: int) -> Floats:
        return self.apply(mean_precision, n)

    def _ranks(self, n: int) -> Floats:
        return self.apply(rank_kernel(RANK_STATISTICS, self.scalars.size * self.chains * n), n)
