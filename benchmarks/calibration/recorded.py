"""Long NUTS runs of the study's PyMC models, sampled once and kept on disk."""

from __future__ import annotations

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import everyday
import numpy as np
import posteriordb

from calibration import simulated

FOLDER = Path("build/calibration/draws")
#: A recording joins separately tuned runs of four chains, each of this many draws.
PART_DRAWS = 4000
#: The study's runs begin this far apart in it.
STRETCH = 1000
_SLOWEST = {
    "diamonds", "election88", "lsat_data", "science_irt", "mcycle_splines", "gp_pois_regr",
    "uk_drivers", "eight_schools_centred",
}  # fmt: skip


def parts(name: str) -> int:
    """How many runs a model's recording joins: fewer of the models that are slow to sample."""
    return 2 if name in _SLOWEST else 4 if name in everyday.MODELS else 10


@cache
def recording(name: str) -> np.ndarray:
    """``(chain, draw, scalar)`` from nutpie at its defaults."""
    path = FOLDER / f"{name}.npy"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), _sample(name))
        path.with_suffix(".part.npy").rename(path)
    return np.load(path, mmap_mode="r")


def _sample(name: str) -> np.ndarray:
    import nutpie

    if name in posteriordb.FILES:
        model, labels = posteriordb.posterior(name)
    else:
        model, labels = (everyday if name in everyday.MODELS else simulated).model(name), None
    compiled = nutpie.compile_pymc_model(model)

    def part(seed: int) -> np.ndarray:
        posterior: Any = nutpie.sample(
            compiled, draws=PART_DRAWS, chains=4, cores=1, seed=seed, progress_bar=False
        ).posterior
        if labels:
            return np.stack([posteriordb.column(posterior, label) for label in labels], axis=-1)
        arrays = (posterior[v.name].values for v in [*model.free_RVs, *model.deterministics])
        return np.concatenate([x.reshape(4, PART_DRAWS, -1) for x in arrays], axis=-1)

    first = zlib.crc32(name.encode())
    return np.concatenate([part(first + k) for k in range(parts(name))], axis=1)
