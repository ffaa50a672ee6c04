"""Build and annotate the installed ArviZ's own type: InferenceData on 0.x, DataTree on 1.x."""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from chainstop.draws.container import Draws
from chainstop.draws.convert import RUN_ATTR, group_names, group_of, is_grouped
from chainstop.errors import InputError


@cache
def _uses_datatree() -> bool:
    return not version("arviz").startswith("0.")


def from_datasets(groups: Mapping[str, Any]) -> Any:
    """InferenceData or a DataTree from Datasets by group name."""
    if _uses_datatree():
        import xarray as xr

        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def to_idata(draws: Draws, *, read_only: bool = False) -> Any:
    """The posterior and sample_stats groups of `draws`, sharing their memory."""
    groups = {"posterior": to_dataset(draws, draws.posterior, read_only=read_only)}
    if draws.sample_stats:
        groups["sample_stats"] = to_dataset(draws, draws.sample_stats, read_only=read_only)
    return from_datasets(groups)


def to_dataset(draws: Draws, arrays: Mapping[str, Any], *, read_only: bool = False) -> Any:
    """One group of `draws` as a Dataset."""
    import xarray as xr

    variables = {}
    coords: dict[str, Any] = {
        "chain": draws.labels_of("chain", draws.chains),
        "draw": np.arange(draws.length),
    }
    if draws.ensemble is not None:
        coords["ensemble"] = ("chain", draws.ensemble.copy())
    for name, array in arrays.items():
        data = array if hasattr(array, "dask") else np.asarray(array[:, :]).view()
        if read_only and isinstance(data, np.ndarray):
            data.flags.writeable = False
        dims = draws.dims_of(name)
        variables[name] = (("chain", "draw", *dims), data)
        for dim, size in zip(dims, data.shape[2:], strict=True):
            coords.setdefault(dim, draws.labels_of(dim, size))
    return xr.Dataset(variables, coords)


def set_group(idata: Any, name: str, dataset: Any) -> None:
    """Add or replace one group, in place."""
    if hasattr(idata, "children"):
        import xarray as xr

        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        with warnings.catch_warnings():  # older ArviZ warns of a group of ours, such as blobs
            warnings.filterwarnings("ignore", "The group .* is not defined in the InferenceData")
            idata.add_groups({name: dataset})


def split_burn(idata: Any, burn: int) -> None:
    """Move the first `burn` draws of each sampled group to the end of its warm-up group."""
    import xarray as xr

    length = group_of(idata, "posterior").sizes["draw"]
    for name in group_names(idata):
        group = group_of(idata, name)
        if name.startswith(("warmup_", "prior")) or group.sizes.get("draw") != length:
            continue
        cut = group.isel(draw=slice(burn))
        earlier = group_of(idata, f"warmup_{name}")
        if earlier is not None and earlier.sizes.get("draw"):
            cut = xr.concat([earlier, cut], "draw", data_vars="minimal", coords="minimal")
        kept = group.isel(draw=slice(burn, None))
        for target, part in ((f"warmup_{name}", cut), (name, kept)):
            set_group(idata, target, part.assign_coords(draw=np.arange(part.sizes["draw"])))


def posterior_of(idata: Any) -> Any:
    """The live posterior of InferenceData or a DataTree, or a Dataset itself."""
    if is_grouped(idata) and group_of(idata, "posterior") is not None:
        return idata["posterior"]
    if getattr(idata, "data_vars", None):
        return idata
    raise InputError(
        f"Expected InferenceData with a posterior group, but got {type(idata).__name__}"
        + (" without one." if is_grouped(idata) else ".")
    )


def run_facts(draws: Draws) -> dict[str, Any]:
    """What a live run knows of its variables and its draws do not show, fit for JSON."""
    facts = {"free": sorted(draws.free), **draws.roles.stored()}
    if draws.unstored:
        facts["unstored"] = list(draws.unstored)
    return facts


def record_run(idata: Any, draws: Draws) -> None:
    """Store what `check` and `replay` need in order to agree with the live run of `draws`."""
    facts = {**run_facts(draws), "earliest_stop": draws.earliest_stop}
    posterior_of(idata).attrs[RUN_ATTR] = json.dumps(facts)
