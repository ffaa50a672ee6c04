"""The run to be continued, read whole from memory or from a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import group_names, group_of, is_grouped
from chainstop.draws.idata import to_dataset
from chainstop.errors import InputError
from chainstop.readers.binary import zarr_store
from chainstop.readers.binary.netcdf import NETCDF
from chainstop.readers.formats import claimant
from chainstop.readers.loading import draws_in
from chainstop.readers.reader import NoDrawsYet
from chainstop.settings import Settings

#: nutpie's own statistics, by which its runs are known when no attribute names it.
_NUTPIE_STATS = {"maxdepth_reached", "mean_tree_accept_sym"}


@dataclass(frozen=True)
class Earlier:
    """A run that has ended. Its arrays may be the user's own, so they are only ever read.

    Attributes:
        draws: Its kept draws, in memory, with ArviZ's names among those of the statistics.
        groups: All its groups as Datasets. The posterior and sample_stats hold just `draws`.
        attrs: Those of the whole.
    """

    draws: Draws
    groups: Mapping[str, Any]
    attrs: Mapping[str, Any]

    @property
    def on_nutpie(self) -> bool:
        return self.library == "nutpie" or bool(_NUTPIE_STATS & self.draws.sample_stats.keys())

    @property
    def library(self) -> str:
        return str(self.groups["posterior"].attrs.get("inference_library", ""))

    def statistic(self, *names: str) -> NDArray[Any] | None:
        """The first of `names` that was recorded, as ``(chain, draw, step method)``."""
        for name in names:
            if (values := self.draws.sample_stats.get(name)) is not None:
                return np.asarray(values, float).reshape(*values.shape[:2], -1)
        return None

    def acceptance(self, method: int = 0) -> float | None:
        """How often the run's Hamiltonian sampler accepted, as a target for the next."""
        rates = self.statistic("acceptance_rate")
        if rates is None or method >= rates.shape[2] or not np.isfinite(rates[..., method]).any():
            return None
        # The median leaves out a chain that was stuck.
        return float(np.clip(np.median(np.nanmean(rates[..., method], axis=1)), 0.6, 0.999))

    def deepest_tree(self) -> int | None:
        """The run's limit on the depth of a tree, if it shows itself to be above the usual 10."""
        depths = self.statistic("tree_depth")
        deepest = 0 if depths is None else int(np.nanmax(depths, initial=0))
        return deepest if deepest > 10 else None


def read_earlier(source: Any, settings: Settings) -> Earlier:
    """What ``resume=`` names. A file is closed again, so the result may be saved over it."""
    is_path = isinstance(source, str | os.PathLike)
    if not (is_path or is_grouped(source) or hasattr(source, "split_warmup_groups")):
        remedy = "Pass all that the run returned, with its data and statistics"
        if hasattr(source, "idata"):
            remedy = "Pass its idata attribute"
        elif hasattr(source, "nchains"):
            remedy = "Convert the trace first, with pm.to_inference_data(trace, model=model)"
        raise InputError(
            f"resume takes InferenceData, a DataTree or a path, not {type(source).__name__}. "
            f"{remedy}."
        )
    try:
        draws = draws_in(source, settings.registry.readers)
    except NoDrawsYet as error:
        raise InputError(f"There is nothing to resume, so sample afresh. {error}") from error
    if not draws.length:
        raise InputError("There is nothing to resume, so sample afresh. The run has no draws.")
    if is_path:
        groups = _groups_at(Path(source).expanduser(), settings)
    elif is_grouped(source):
        groups = {name: group_of(source, name).compute() for name in group_names(source)}
    else:
        groups = {}
    attrs = groups.pop("").attrs if "" in groups else getattr(source, "attrs", {})
    draws = replace(
        draws, posterior=_loaded(draws.posterior), sample_stats=_loaded(draws.sample_stats)
    )
    for name, arrays in (("posterior", draws.posterior), ("sample_stats", draws.sample_stats)):
        held = groups.get(name)
        shape = None if held is None else (held.sizes.get("chain"), held.sizes.get("draw"))
        # Padding or tuning draws were left out, or the format has no groups.
        if arrays and shape != (draws.chains, draws.length):
            groups[name] = to_dataset(draws, arrays).assign_attrs(getattr(held, "attrs", {}))
    return Earlier(draws, groups, dict(attrs))


def _loaded(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(array[:, :]) for name, array in arrays.items()}


def _groups_at(path: Path, settings: Settings) -> dict[str, Any]:
    """Every group of a saved InferenceData, with its root as "". Other formats have none."""
    import xarray as xr

    reader = claimant(path, settings.registry.readers, [])
    if reader is zarr_store.ZARR:
        return zarr_store.datasets(path)
    if reader is not NETCDF:
        return {}
    opened = xr.open_groups(path)
    try:
        return {name.strip("/"): group.compute() for name, group in opened.items()}
    finally:
        for group in opened.values():
            group.close()
