"""``maxDivergences``: the share of a Hamiltonian sampler's draws that diverged."""

from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion, Hopeless
from chainstop.errors import InputError
from chainstop.stats.arrays import Floats
from chainstop.wording import number, tally

#: To be hopeless, each half of a run must have twice its share of divergences, and this many more.
#: They come in bursts, and one burst is diluted by the draws that follow.
_SPARE = 5


def hamiltonian_statistic(idata: Any, name: str) -> Any:
    """One of ``sample_stats``, which has further dimensions where several samplers take turns."""
    group = getattr(idata, "sample_stats", None)
    if group is None or name not in group.data_vars:
        raise InputError(
            f"it needs {name!r} in sample_stats, which these draws lack. Only Hamiltonian "
            "samplers such as NUTS record it."
        )
    return group[name]


def _diverging(idata: Any) -> Floats:
    """1 for each ``(chain, draw)`` at which any step method diverged, and otherwise 0."""
    counts = hamiltonian_statistic(idata, "diverging").values.astype(float)
    per_draw = counts.reshape(*counts.shape[:2], -1).max(axis=-1)
    return np.minimum(per_draw, 1)


def _hopeless(idata: Any, most: float) -> Hopeless | None:
    diverged = _diverging(idata) > 0
    halves = np.array_split(diverged, 2, axis=1)
    final = most <= 0 and bool(diverged.any())
    if final:
        why = "allows none"
    elif all(half.sum() > 2 * most * half.size + _SPARE for half in halves):
        why = "allows far fewer, and they keep coming"
    else:
        return None
    message = (
        f"The run has {tally(diverged)}. maxDivergences={number(most)} {why}, so more draws "
        "cannot make it pass."
    )
    return Hopeless(message, "divergences", final)


MAX_DIVERGENCES = Criterion(
    "maxDivergences",
    lambda idata: float(_diverging(idata).mean()),
    below=0.001,
    # So that maxDivergences=0 means "none".
    inclusive=True,
    nonnegative=True,
    default=False,
    costly=True,
    hopeless=_hopeless,
    description="fraction of the kept draws that diverged",
    meaning="share that diverged",
    shortfall="too many draws diverge ({value} of them, where {limit} is allowed)",
    rank=10,
)
