"""An earlier run's groups, with the new draws added."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.idata import from_datasets
from chainstop.errors import describe
from chainstop.samplers.protocol import at_draws
from chainstop.samplers.sampling.evaluator import Evaluator
from chainstop.samplers.sampling.groups import filler
from chainstop.samplers.sampling.previous import PreviousRun, thinning_of
from chainstop.samplers.sampling.request import Request
from chainstop.wording import count

#: Groups that follow from the posterior, with PyMC's function for each.
_DENSITIES = {"log_likelihood": "compute_log_likelihood", "log_prior": "compute_log_prior"}
_SAMPLED = ("posterior", "sample_stats")


def joined(request: Request, previous: PreviousRun, whole: Draws) -> tuple[Any, list[str]]:
    """InferenceData that shares nothing with `previous`, and notes on groups that stay as long.

    Args:
        whole: The earlier draws and the new ones, without variables on the unconstrained scale.
    """
    has_grown = whole.length > previous.groups["posterior"].sizes["draw"]
    groups = {}
    for name, group in previous.groups.items():
        if has_grown and name in _SAMPLED:  # it is about to be made anew
            groups[name] = group
        else:
            groups[name] = group.copy(deep=True)
    if request["var_names"]:
        groups["posterior"] = groups["posterior"][list(whole.posterior)]
    notes = []
    if has_grown:
        notes += _extend_groups(groups, whole, request.evaluator)
    try:
        _add_densities(request, groups)
        if request.idata_kwargs.get("include_transformed"):
            _add_unconstrained(
                groups, previous.adapter.unconstrained_group, whole, request.evaluator
            )
    except Exception as error:
        notes.append(f"What idata_kwargs asks for could not be computed ({describe(error)}).")
    if unused := request.idata_kwargs.keys() - {*_DENSITIES, "include_transformed"}:
        notes.append(
            f"idata_kwargs {sorted(unused)} had no effect: the result is like the earlier one."
        )
    idata = from_datasets(groups)
    idata.attrs.update(previous.attrs)
    return idata, sorted(notes)


def _extend_groups(groups: dict[str, Any], whole: Draws, evaluator: Evaluator) -> list[str]:
    """Make the `groups` as long as `whole`, in place. Returns a note on each that cannot be."""
    before = groups["posterior"].sizes["draw"]
    groups["posterior"] = _with_unconstrained(groups["posterior"], whole, evaluator)
    if whole.sample_stats:
        groups["sample_stats"] = _statistics(groups, whole)
    notes = []
    for name in groups.keys() - _SAMPLED:
        if name.startswith(("warmup_", "prior")) or groups[name].sizes.get("draw") != before:
            continue
        try:
            if name == "unconstrained_posterior":
                groups[name] = _with_unconstrained(groups[name], whole, evaluator)
            elif name in _DENSITIES:
                groups[name] = _longer_density(name, groups, whole, evaluator)
            else:  # it does not follow from the posterior alone
                notes.append(_not_extended(name, before))
        except Exception as error:
            notes.append(_not_extended(name, before, f" ({describe(error)})"))
    return notes


def _not_extended(group: str, length: int, cause: str = "") -> str:
    return (
        f"{group} was not extended{cause}, so it still describes only the first "
        f"{count(length, 'draw')}. Compute it again."
    )


def _add_densities(request: Request, groups: dict[str, Any]) -> None:
    """Add the log densities that ``idata_kwargs`` asks for, where the earlier run lacks them."""
    for name in _DENSITIES.keys() - groups.keys():
        if asked := request.idata_kwargs.get(name):
            variables = None if asked is True else asked
            groups[name] = _density(name, groups["posterior"], variables, request.evaluator)


def _add_unconstrained(
    groups: dict[str, Any], target: str, whole: Draws, evaluator: Evaluator
) -> None:
    """Add to the group `target` those unconstrained variables that the earlier run lacks."""
    import xarray as xr

    posterior = groups["posterior"]
    held = groups.get(target, xr.Dataset(coords=posterior[["chain", "draw"]].coords))
    lacking = [v.name for v in evaluator.model.value_vars if v.name not in {*posterior, *held}]
    if not lacking:
        return
    values = evaluator.unconstrained(whole.posterior)
    added = {}
    for name in lacking:
        dims = [f"{name}_dim_{axis}" for axis in range(values[name].ndim - 2)]
        added[name] = (("chain", "draw", *dims), values[name])
    groups[target] = held.assign(added)


def _density(group: str, posterior: Any, names: Any, evaluator: Evaluator) -> Any:
    """Have PyMC compute a `group` of log densities, of the variables `names` or else of all."""
    import pymc

    return getattr(pymc.stats, _DENSITIES[group])(
        from_datasets({"posterior": posterior}),
        var_names=names,
        model=evaluator.model,
        extend_inferencedata=False,
        progressbar=False,
    )


def _longer_density(
    name: str, groups: Mapping[str, Any], whole: Draws, evaluator: Evaluator
) -> Any:
    """A group of log densities, with those of the new draws added."""
    group = groups[name]
    new = groups["posterior"].isel(draw=slice(group.sizes["draw"], None))
    values = _density(name, new, list(group.data_vars), evaluator)
    arrays = {key: _appended(group[key], values[key].values) for key in group.data_vars}
    return _extended(group, arrays, whole.length)


def _with_unconstrained(group: Any, whole: Draws, evaluator: Evaluator) -> Any:
    """A `group` of variables with the new draws added, on whichever scale it holds each."""
    arrays = {name: whole.posterior[name] for name in group.data_vars if name in whole.posterior}
    unconstrained = {value.name for value in evaluator.model.value_vars}
    lacking = [name for name in group.data_vars if name in unconstrained and name not in arrays]
    if lacking:
        added = at_draws(whole.posterior, slice(group.sizes["draw"], None))
        new = evaluator.unconstrained(added)
        arrays |= {name: _appended(group[name], new[name]) for name in lacking}
    return _extended(group, arrays, whole.length)


def _statistics(groups: Mapping[str, Any], whole: Draws) -> Any:
    """The group of sample statistics with the new draws added, for which any text is blank."""
    import xarray as xr

    labels = {dim: groups["posterior"][dim].values for dim in ("chain", "draw")}
    group = groups.get("sample_stats")
    if group is None:
        group = xr.Dataset(coords=labels)
    arrays = {name: values for name, values in whole.sample_stats.items() if name in group}
    for name, held in group.data_vars.items():
        if held.dtype.kind in "OUT" and held.dims[:2] == ("chain", "draw"):
            blanks = filler(held.values, whole.length - held.shape[1])
            arrays[str(name)] = _appended(held, blanks)
    group = _extended(group, arrays, whole.length)
    if "diverging" in whole.sample_stats and "diverging" not in group:
        dims = ("chain", "draw", *whole.dims_of("diverging"))
        group["diverging"] = (dims, whole.sample_stats["diverging"])
    return group


def _appended(held: Any, new: Any) -> Any:
    return np.concatenate([held.transpose("chain", "draw", ...).values, new], axis=1)


def _extended(group: Any, arrays: Mapping[str, Any], length: int) -> Any:
    """`group` with `arrays` in place of its draws. Labels and attributes stay."""
    import xarray as xr

    longer = group.drop_dims("draw").copy(deep=True)
    longer = longer.assign_coords(draw=_draw_labels(group["draw"].values, length))
    for name, held in group.data_vars.items():
        if name not in arrays:
            continue
        dims = held.transpose("chain", "draw", ...).dims
        values = arrays[name]
        if held.dtype.kind == "f" or values.dtype.kind != "f":
            values = values.astype(held.dtype, copy=False)
        if values.ndim == len(dims):
            longer[name] = xr.Variable(dims, values, dict(held.attrs))
    return longer


def _draw_labels(labels: Any, length: int) -> Any:
    """The `labels` of some draws, continued at the same spacing until there are `length`."""
    if labels.dtype.kind not in "iu":
        labels = np.arange(len(labels))
    steps = np.arange(1, length - len(labels) + 1, dtype=labels.dtype)
    return np.concatenate([labels, labels[-1] + thinning_of(labels) * steps])
