"""τ of a growing run, at the cost of its new draws."""

from collections.abc import Callable

import numpy as np

from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.autocorr import chain_weights, sokal, tau_and_window
from chainstop.stats.compiled import expect_work, kernels
from chainstop.stats.guard import scaled
from chainstop.stats.lagged import added_lagged_sums, lagged_sums, over_chains
from chainstop.stats.layout import map_chunks
from chainstop.stats.moments import Moments

#: ``read(start, stop, columns)`` gives those draws as ``(scalar, chain, draw)``.
Read = Callable[[int, int, Ints | slice], Floats]

#: Roughly what NumPy takes to move the sums, for each of their products.
_SECONDS_PER_PRODUCT = 3e-10


class _Band:
    """Lagged sums up to one maximum lag, for the scalars whose windows fit within it.

    The sums are of y = x - origin, with the origin fixed at each series' mean when the band was
    made. With ȳ the present mean, the centred sum at lag k follows without revisiting old draws:
    Σyₜyₜ₊ₖ + ȳ·(sum of the first k + sum of the last k) - (n + k)·ȳ².
    """

    def __init__(self, read: Read, columns: Ints, lags: int, draws: int, chains: int) -> None:
        self._read, self.columns, self.lags = read, columns, lags
        self.draws = self.made_at = draws
        self._origin = np.empty((len(columns), chains, 1))
        self._total = np.empty((len(columns), chains))
        self._head = np.empty((len(columns), chains, lags))
        self._sums = np.empty((len(columns), chains, lags + 1))

        def build(span: slice) -> Floats:
            x = read(0, draws, self._columns(span))
            self._origin[span] = x.mean(axis=-1, keepdims=True)
            y = x - self._origin[span]
            self._total[span], self._head[span] = y.sum(axis=-1), y[..., :lags]
            self._sums[span] = lagged_sums(y, lags)
            return np.empty(0)

        map_chunks(build, len(columns), chains * draws, workers=1)

    @property
    def products_per_draw(self) -> int:
        return self._sums.size

    def _columns(self, span: slice) -> Ints | slice:
        columns = self.columns[span]
        unbroken = columns[-1] - columns[0] + 1 == len(columns)
        return slice(columns[0], columns[-1] + 1) if unbroken else columns

    def seek(self, draws: int, flat: Bools) -> Floats:
        """Move forwards or back to `draws`, and return the mean autocorrelation there."""
        low, high = sorted((self.draws, draws))
        lags, forwards = self.lags, draws >= self.draws
        combine, compiled = np.add if forwards else np.subtract, kernels()

        def move_compiled(span: slice) -> Floats:
            assert compiled is not None
            columns = self._columns(span)
            state = self._origin[span], self._total[span], self._head[span], self._sums[span]
            correlation = np.empty((span.stop - span.start, lags + 1))
            x = self._read(low - lags, high, columns)
            if x.strides[-1] != x.itemsize or not x.flags.aligned:
                x = x.copy()
            room = np.empty((2, x.shape[-1]))
            compiled.move(x, flat[columns], *state, correlation, room, draws, forwards)
            return correlation.T

        def move(span: slice) -> Floats:
            y = self._read(low - lags, high, self._columns(span)) - self._origin[span]
            sums, total = self._sums[span], self._total[span]
            if high > low:
                combine(sums, added_lagged_sums(y, lags), out=sums)
                combine(total, y[..., lags:].sum(axis=-1), out=total)
            mean = total / draws
            squares = np.where(flat[self._columns(span)], 0.0, sums[..., 0] - total * mean)
            weights = chain_weights(squares)
            tail = y[..., -lags:] if forwards else y[..., :lags]
            shifted = weights * mean
            ends = over_chains(shifted, self._head[span]) + over_chains(shifted, tail)[:, ::-1]
            correlation = over_chains(weights, sums)
            correlation[:, 1:] += np.cumsum(ends, axis=1)
            correlation -= (shifted * mean).sum(axis=1)[:, None] * (draws + np.arange(lags + 1))
            return correlation.T

        each = self._total.shape[1] * (lags + high - low)
        # Over a long move, a Fourier transform beats even compiled products.
        direct = compiled is not None and min(high - low, lags) <= 200
        correlation = map_chunks(
            move_compiled if direct else move, len(self.columns), each, workers=1
        ).T
        self.draws = draws
        return correlation

    def keep(self, which: Bools) -> None:
        self.columns, self._origin = self.columns[which], self._origin[which]
        self._total, self._head = self._total[which], self._head[which]
        self._sums = self._sums[which]


class RunningTau:
    """τ and Sokal's window of every scalar, at any length near the last one asked for.

    ``follow(start, stop)`` is told which draws are about to be read for a move.
    """

    def __init__(
        self,
        read: Read,
        follow: Callable[[int, int], None],
        scalars: int,
        chains: int,
        workers: int,
    ) -> None:
        self._follow = follow
        self._source, self._scalars, self._chains, self._workers = read, scalars, chains, workers
        self._read, self._exponent = read, np.zeros(scalars, np.intc)
        self._bands: list[_Band] = []
        self._windows = np.zeros(scalars)
        self._reviewed_at = 0

    def at(self, moments: Moments) -> Floats:
        """τ and M, as two rows, of the draws that `moments` summarises."""
        draws, flat, exponent = moments.draws, moments.moves == 0, moments.exponent
        if (exponent != self._exponent).any():
            self._bands, self._exponent, read = [], exponent, self._source
            self._read = lambda start, stop, some: scaled(read(start, stop, some), exponent[some])
        # Taken out while they change, so that an interrupt cannot leave half-updated sums behind.
        bands, self._bands = self._bands, []
        bands = [band for band in bands if band.lags <= draws]
        if not 0.8 * self._reviewed_at <= draws <= 3 * self._reviewed_at:
            bands, self._reviewed_at = self._reviewed(bands, draws), draws
        out = np.empty((2, self._scalars))
        pending = np.ones(self._scalars, dtype=bool)
        products = sum(band.products_per_draw * abs(draws - band.draws) for band in bands)
        expect_work(products * _SECONDS_PER_PRODUCT)
        if bands:
            start = min(min(band.draws, draws) - band.lags for band in bands)
            self._follow(start, max(draws, *(band.draws for band in bands)))
        for band in bands:
            out[:, band.columns], found = sokal(band.seek(draws, flat))
            if not found.all():
                band.keep(found)
            pending[band.columns] = False
        if pending.any():
            columns = np.flatnonzero(pending)
            out[:, columns] = map_chunks(
                lambda span: tau_and_window(self._read(0, draws, columns[span])),
                len(columns),
                self._chains * draws,
                self._workers,
            )
            bands += self._new_bands(columns, out[1, columns], draws)
        self._bands, self._windows = [band for band in bands if len(band.columns)], out[1]
        return out

    def _reviewed(self, bands: list[_Band], draws: int) -> list[_Band]:
        """`bands`, or new ones where those would be more exact or much cheaper."""
        columns = np.concatenate([np.empty(0, np.intp), *(band.columns for band in bands)])
        plan = _plan(columns, self._windows[columns], draws)
        held = sum(band.lags * len(band.columns) for band in bands)
        # Measuring from an early mean magnifies rounding by at most the run's growth since then.
        if (
            all(band.draws <= draws <= min(2 * band.draws, 100 * band.made_at) for band in bands)
            and len(bands) <= len(plan) + 1
            and held <= 1.5 * sum(lags * len(some) for some, lags in plan)
        ):
            return bands
        return self._new_bands(columns, self._windows[columns], draws)

    def _new_bands(self, columns: Ints, windows: Floats, draws: int) -> list[_Band]:
        plan = _plan(columns, windows, draws)
        return [_Band(self._read, some, lags, draws, self._chains) for some, lags in plan]


def _plan(columns: Ints, windows: Floats, draws: int) -> list[tuple[Ints, int]]:
    """Bands with room for each window to grow. A window near the run's length gets none."""
    plan = []
    order = np.argsort(-windows, kind="stable")
    columns, windows = columns[order], windows[order]
    while len(columns):
        lags = int(1.35 * windows[0] + 4) | 15  # sums come sixteen at a time
        count = len(columns) if lags < 16 else np.count_nonzero(windows >= windows[0] / 2.5)
        if 2 * lags <= draws:
            plan.append((np.sort(columns[:count]), lags))
        columns, windows = columns[count:], windows[count:]
    return plan
