"""Runs that more draws cannot mend, which `status` and `give_up` should recognise."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import chainstop
from calibration.samplers import BLOCK, ar1

#: The draws per chain at which a run is asked for its status, and the cap on one with `give_up`.
LENGTHS, CAP = (200, 1000), 5000


def _shifted(*offsets: float) -> Callable[[np.ndarray], None]:
    def spoil(x: np.ndarray) -> None:
        x[..., 0] += np.array(offsets)[:, None]

    return spoil


def _frozen(x: np.ndarray) -> None:
    x[0] = x[0, 0]


#: Each spoils four AR(1) chains of five parameters with this τ.
BROKEN: dict[str, tuple[float, Callable[[np.ndarray], None]]] = {
    "Two modes 6 sd apart, τ=10": (10, _shifted(-3, -3, 3, 3)),
    "One chain 3 sd away, τ=5": (5, _shifted(3, 0, 0, 0)),
    "One chain 1 sd away, τ=2": (2, _shifted(1, 0, 0, 0)),
    "One frozen chain, τ=10": (10, _frozen),
}


@dataclass(frozen=True)
class Warned:
    """Whether a run read as not mixing at each of `LENGTHS`, and where it gave up, if it did."""

    noticed: list[bool]
    gave_up: int | None


def broken_trial(name: str, run: int) -> Warned:
    tau, spoil = BROKEN[name]
    blocks = ar1(np.random.default_rng([zlib.crc32(name.encode()), run]), tau, scalars=5)
    x = np.concatenate([next(blocks)[0] for _ in range(CAP // BLOCK)], axis=1)
    spoil(x)
    noticed = [chainstop.check(x[:, :n], burn="auto").status == "not_mixing" for n in LENGTHS]
    monitor = chainstop.Monitor(give_up=True, max_draws=CAP, progress=False)
    with warnings.catch_warnings(action="ignore", category=chainstop.ConvergenceWarning):
        monitor.update(x)
    report = monitor.report
    return Warned(noticed, report.burn + report.draws if report.stopped_by == "gave_up" else None)
