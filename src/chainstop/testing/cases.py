"""The runs that a criterion is tried on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.testing import chains as known


@dataclass(frozen=True)
class Cases:
    """Runs of a scalar ``mu`` and a vector ``theta``, with a Hamiltonian sampler's statistics.

    A fault is planted in ``theta[1]`` alone, so a criterion that averages over scalars can miss it.
    """

    chains: int
    draws: int
    ensembles: int | None

    def healthy(self, seed: int = 0) -> dict[str, Draws]:
        """Make the runs that every criterion must pass."""
        return {
            "independent": self._run(tau=1, seed=seed),
            "ar1": self._run(seed=seed),
            "constant scalar": self._run(known.constant(*self._size), seed=seed),
        }

    def faulty(self) -> dict[str, Draws]:
        """Make the faulty runs that a criterion may catch."""
        diverging = np.random.default_rng(0).random(self._size) < 0.05
        return {
            "drifting": self._run(known.drifting(*self._size)),
            "stuck": self._run(known.stuck(*self._size)),
            "split_modes": self._run(known.split_modes(*self._size)),
            "unequal_scales": self._run(known.unequal_scales(*self._size)),
            "slow": self._run(known.ar1(*self._size, tau=self.draws / 2)),
            "divergences": self._run(diverging=diverging),
            "low_bfmi": self._run(energy=known.ar1(*self._size, tau=40)),
        }

    def hard(self) -> dict[str, Draws]:
        """Make healthy runs that a criterion may have reason to fail."""
        good = self._run()
        variables = good.posterior.items()
        return {
            "heavy_tails": self._run(known.heavy_tails(*self._size)),
            "tiny_scale": replace(good, posterior={k: v * 1e-12 for k, v in variables}),
            "large_offset": replace(good, posterior={k: v + 1e6 for k, v in variables}),
        }

    def degenerate(self) -> dict[str, Draws]:
        """Make the runs that a criterion must survive, whatever its verdict."""
        short = replace(self, draws=min(self.draws, 200))
        good, x = short._run(), known.ar1(*short._size)
        last = np.arange(short.draws) == short.draws - 1
        return {
            "four draws": good.take(draws=slice(4)),
            "odd length": good.take(draws=slice(min(self.draws, 52) - 1)),
            "one chain": good.take(chains=slice(1)),
            "one scalar": replace(good, posterior={"mu": x}),
            "duplicate scalar": short._run(good.posterior["mu"]),
            "integers and booleans": replace(
                good, posterior={"count": np.rint(x).astype(int), "rare": x > 2.5}
            ),
            "NaN": short._run(np.where(last, np.nan, x)),
            "infinity": short._run(np.where(last, np.inf, x)),
            "no sample_stats": replace(good, sample_stats={}),
        }

    @property
    def _size(self) -> tuple[int, int]:
        return self.chains, self.draws

    def _run(self, planted: Any = None, *, tau: float = 3, seed: int = 0, **stats: Any) -> Draws:
        # Planted series use seed 0, and the rest must be independent of them.
        x = known.ar1(*self._size, (5,), tau=tau, seed=seed + 1)
        if planted is not None:
            x[..., 2] = planted
        groups = self.ensembles
        return Draws(
            posterior={"mu": x[..., 0], "theta": x[..., 1:4]},
            sample_stats={
                "lp": -0.5 * x[..., 0] ** 2,
                "energy": x[..., 4],
                "diverging": np.zeros(self._size, dtype=bool),
                **stats,
            },
            ensemble=None if groups is None else np.arange(self.chains) * groups // self.chains,
        )
