"""Turn what users hold in memory into `Draws`."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws.container import Draws
from chainstop.draws.lazy import arranged, first_draws
from chainstop.draws.names import arviz_name
from chainstop.draws.roles import Roles
from chainstop.errors import InputError
from chainstop.wording import listing

#: Posterior attribute holding the report (JSON). Attributes of a group survive netCDF and Zarr
#: on both generations of ArviZ.
REPORT_ATTR = "chainstop_report"
#: Posterior attribute holding what a live run knew and its draws do not show (JSON).
RUN_ATTR = "chainstop_run"

#: Libraries whose saved draws still begin with the transient.
_NO_WARMUP = {"emcee", "zeus", "cobaya"}
_ENSEMBLE_SAMPLERS = {"emcee", "zeus"}

#: A variable's dimensions, and its array.
Dimensioned = tuple[tuple[str, ...], Any]


def as_draws(data: Any) -> Draws:
    """Read InferenceData, a DataTree, Dataset, DataArray, dict or ``(chain, draw, ...)`` array."""
    if isinstance(data, Draws):
        return data
    if is_grouped(data):
        posterior = group_of(data, "posterior")
        if posterior is None and getattr(data, "data_vars", None):
            posterior = data.to_dataset()
        if posterior is None:
            raise InputError("This InferenceData has no posterior group, so no draws to judge.")
        return _from_datasets(posterior, group_of(data, "sample_stats"))
    if hasattr(data, "data_vars"):
        return _from_datasets(data, None)
    if hasattr(data, "to_dataset") and hasattr(data, "dims"):
        return _from_datasets(data.to_dataset(name=data.name or "x"), None)
    if isinstance(data, Mapping) and isinstance(data.get("posterior"), Mapping):
        return _from_dicts(data)
    if hasattr(data, "columns"):
        raise InputError(
            "A DataFrame does not say which rows are which chain. Pass "
            "frame.set_index(['chain', 'draw']).to_xarray(), or a dict of (chain, draw) arrays."
        )
    return Draws(as_arrays(data))


def is_grouped(data: Any) -> bool:
    """Whether `data` is InferenceData (ArviZ 0.x) or a DataTree (ArviZ 1.x)."""
    return hasattr(type(data), "groups")


def group_of(idata: Any, name: str) -> Any:
    """Return one group as a Dataset, or None if there is no such group."""
    if hasattr(idata, "children"):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if name in idata.groups() else None


def group_names(idata: Any) -> list[str]:
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def as_arrays(data: Any) -> dict[str, Any]:
    """Turn an array, or a mapping of them, into arrays by name. A 1-D array is a single chain."""
    named = data if isinstance(data, Mapping) else {"x": data}
    arrays = {}
    for name, values in named.items():
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)  # noqa: PLW2901
        try:
            array = values if hasattr(values, "dask") and values.dask else np.asarray(values)
        except ValueError as error:
            raise InputError(f"The chains of {name!r} differ in length or shape.") from error
        if array.ndim == 0:
            point = "a single value, as from an optimiser such as find_MAP"
            found = point if array.dtype.kind == "f" else f"of type {type(values).__name__}"
            raise InputError(
                f"Expected draws as a (chain, draw, ...) array, but {name!r} is {found}."
            )
        if isinstance(values, list) and array.dtype.kind in "OU":
            # JSON has no NaN or infinity, so its writers put null or a word in their place.
            with suppress(ValueError, TypeError):
                array = np.where(array == "NA", "nan", array).astype(float)
        arrays[str(name)] = array[None] if array.ndim == 1 else array
    return arrays


def from_groups(
    posterior: Mapping[str, Any],
    sample_stats: Mapping[str, Any],
    dims: Mapping[str, tuple[str, ...]],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> Draws:
    """Interpret InferenceData's contents. `coords` and `attrs` are the posterior's."""
    library = str(attrs.get("inference_library", "")).lower()
    try:
        run = json.loads(attrs.get(RUN_ATTR, "{}"))
        free = frozenset(run.get("free", ()))
        unstored = tuple(map(str, run.get("unstored", ())))
        roles = Roles.read(run, library, posterior)
        earliest = None if run.get("earliest_stop") is None else int(run["earliest_stop"])
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"The posterior's {RUN_ATTR} attribute is damaged: {error}") from error
    shape = next(iter(posterior.values())).shape[:2] if posterior else (0, 0)
    ensemble = np.asarray(coords["ensemble"]) if "ensemble" in coords else None
    if ensemble is not None and (
        ensemble.shape != shape[:1] or any("ensemble" in names for names in dims.values())
    ):
        ensemble = None  # the model's own dimension of that name
    if ensemble is None and library in _ENSEMBLE_SAMPLERS:
        ensemble = np.zeros(shape[0], dtype=int)
    return Draws(
        posterior=posterior,
        sample_stats=standard_stats(
            {name: array for name, array in sample_stats.items() if array.shape[:2] == shape}
        ),
        dims=dims,
        coords=coords,
        ensemble=ensemble,
        free=free,
        auto_burn=library in _NO_WARMUP,
        earliest_stop=earliest,
        roles=roles,
        library=library,
        unstored=unstored,
        stored_report=str(attrs.get(REPORT_ATTR, "")),
    )


def from_variables(
    posterior: Mapping[str, Dimensioned],
    sample_stats: Mapping[str, Dimensioned],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> Draws:
    """Do as `from_groups` does, for variables whose axes are in any order."""
    (arrays, dims), (stats, stat_dims) = map(_by_chain_and_draw, (posterior, sample_stats))
    if not arrays:
        found = dict.fromkeys(dim for names, _ in posterior.values() for dim in names)
        raise InputError(
            "There is no posterior variable with a 'draw' dimension"
            + (f"; the dimensions are {listing(list(found), 8)}." if found else ".")
        )
    # Along an unlimited dimension, a file's writer extends one variable at a time.
    lengths, notes = {array.shape[1] for array in arrays.values()}, []
    if len(lengths) > 1:
        arrays = {name: first_draws(array, min(lengths)) for name, array in arrays.items()}
        stats = {name: first_draws(array, min(lengths)) for name, array in stats.items()}
        notes.append(f"Only the first {min(lengths):,} draws hold every variable.")
    draws = from_groups(arrays, stats, {**stat_dims, **dims}, coords, attrs)
    return replace(draws, notes=tuple(notes))


def _by_chain_and_draw(
    variables: Mapping[str, Dimensioned],
) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """Arrange the variables with draws as ``(chain, draw, ...)``, and name the other axes."""
    chained = any("chain" in dims for dims, _ in variables.values())
    arrays, names = {}, {}
    for name, (dims, array) in variables.items():
        if "draw" not in dims or (chained and "chain" not in dims):
            continue
        rest = [axis for axis, dim in enumerate(dims) if dim not in {"chain", "draw"}]
        chain = dims.index("chain") if chained else None
        arrays[name] = arranged(array, (chain, dims.index("draw"), *rest))
        names[name] = tuple(dims[axis] for axis in rest)
    return arrays, names


def standard_stats(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Add ArviZ's name for each sampler statistic that goes by another."""
    # A ZarrTrace numbers its step methods, as in sampler_0__diverging.
    plain = {name: re.sub(r"^sampler_\d+__", "", name) for name in stats}
    return {**{arviz_name(plain[name]): array for name, array in stats.items()}, **stats}


def _from_dicts(groups: Mapping[str, Any]) -> Draws:
    """Read what ArviZ's ``to_dict`` and ``to_json`` write."""
    posterior = as_arrays(groups["posterior"])
    coords = {name: np.asarray(labels) for name, labels in groups.get("coords", {}).items()}
    coords = {name: labels for name, labels in coords.items() if labels.ndim == 1}
    dims = {}
    for name, array in posterior.items():
        # They list all of a variable's coordinates, in any order, but for those of default name.
        left = [dim for dim in groups.get("dims", {}).get(name, ()) if dim in coords]
        found: list[str] = []
        for size in array.shape[2:]:
            fitting = (dim for dim in left if len(coords[dim]) == size and dim not in found)
            found.append(next(fitting, ""))
        dims[name] = tuple(found)
    stats = as_arrays(groups.get("sample_stats", {}))
    return from_groups(posterior, stats, dims, coords, groups.get("posterior_attrs", {}))


def _from_datasets(posterior: Any, sample_stats: Any) -> Draws:
    def dimensioned(variable: Any) -> Dimensioned:
        # A Variable that is still on disk stays there; slicing it reads only the slice.
        on_disk = variable.chunks is None and not getattr(variable, "_in_memory", True)
        return tuple(map(str, variable.dims)), variable if on_disk else variable.data

    arrays, stats = (
        {str(name): dimensioned(array.variable) for name, array in (group or {}).items()}
        for group in (posterior, sample_stats)
    )
    coords = {str(name): c.values for name, c in posterior.coords.items() if c.ndim == 1}
    return from_variables(arrays, stats, coords, posterior.attrs)


def lp_is_potential(stats: Mapping[str, Any]) -> bool:
    """Whether ``lp`` is minus the log density, as PyMC stores it from NumPyro.

    The energy is then never below ``lp``, and rises with it. The first draws show that.
    """
    if "lp" not in stats or "energy" not in stats or stats["lp"].shape != stats["energy"].shape:
        return False
    lp, energy = (np.asarray(stats[name][:, :200], float) for name in ("lp", "energy"))
    with np.errstate(invalid="ignore"):
        return bool(lp.size and np.all(energy >= lp) and np.sum((lp - lp.mean()) * energy) > 0)
