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
    before, evaluator, notes = previous.groups["posterior"].sizes["draw"], request.evaluator, []
    grown = whole.length > before
    groups = {
        name: group if grown and name in _SAMPLED else group.copy(deep=True)
        for name, group in previous.groups.items()
    }
    if request["var_names"]:
        groups["posterior"] = groups["posterior"][list(whole.posterior)]
    if grown:
        groups["posterior"] = _with_unconstrained(groups["posterior"], whole, evaluator)
        if whole.sample_stats:
            groups["sample_stats"] = _statistics(groups, whole)
        for name in groups.keys() - _SAMPLED:
            if name.startswith(("warmup_", "prior")) or groups[name].sizes.get("draw") != before:
                continue
            try:
                groups[name] = _follower(name, groups, whole, evaluator)
            except Exception as error:
                cause = "" if isinstance(error, _RandomError) else f" ({describe(error)})"
                notes.append(
                    f"{name} was not extended{cause}, so it still describes only the first "
                    f"{count(before, 'draw')}. Compute it again."
                )
    try:
        _add_asked_for(request, previous, groups, whole)
    except Exception as error:
        notes.append(f"What idata_kwargs asks for could not be computed ({describe(error)}).")
    if unused := request.idata_kwargs.keys() - {*_DENSITIES, "include_transformed"}:
        notes.append(
            f"idata_kwargs {sorted(unused)} had no effect: the result is like the earlier one."
        )
    idata = from_datasets(groups)
    idata.attrs.update(previous.attrs)
    return idata, sorted(notes)


def _add_asked_for(
    request: Request, previous: PreviousRun, groups: dict[str, Any], whole: Draws
) -> None:
    """Add what ``idata_kwargs`` asks for now, where the earlier run lacks it."""
    import xarray as xr

    evaluator, posterior = request.evaluator, groups["posterior"]
    for name in _DENSITIES.keys() - groups.keys():
        if asked := request.idata_kwargs.get(name):
            groups[name] = _density(name, posterior, None if asked is True else asked, evaluator)
    target = "unconstrained_posterior" if previous.sampler == "nutpie" else "posterior"
    held = groups.get(target, xr.Dataset(coords=posterior[["chain", "draw"]].coords))
    lacking = [v.name for v in evaluator.model.value_vars if v.name not in {*posterior, *held}]
    if lacking and request.idata_kwargs.get("include_transformed"):
        values = evaluator.unconstrained(whole.posterior)
        dims = {n: [f"{n}_dim_{at}" for at in range(values[n].ndim - 2)] for n in lacking}
        groups[target] = held.assign({n: (("chain", "draw", *dims[n]), values[n]) for n in lacking})


def _density(group: str, posterior: Any, names: Any, evaluator: Evaluator) -> Any:
    import pymc

    return getattr(pymc.stats, _DENSITIES[group])(
        from_datasets({"posterior": posterior}),
        var_names=names,
        model=evaluator.model,
        extend_inferencedata=False,
        progressbar=False,
    )


class _RandomError(Exception):
    """This group does not follow from the posterior alone."""


def _follower(name: str, groups: Mapping[str, Any], whole: Draws, evaluator: Evaluator) -> Any:
    group = groups[name]
    if name == "unconstrained_posterior":
        return _with_unconstrained(group, whole, evaluator)
    if name not in _DENSITIES:
        raise _RandomError
    new = groups["posterior"].isel(draw=slice(group.sizes["draw"], None))
    values = _density(name, new, list(group.data_vars), evaluator)
    arrays = {key: _appended(group[key], values[key].values) for key in group.data_vars}
    return _extended(group, arrays, whole.length)


def _with_unconstrained(group: Any, whole: Draws, evaluator: Evaluator) -> Any:
    arrays = {name: whole.posterior[name] for name in group.data_vars if name in whole.posterior}
    if lacking := {value.name for value in evaluator.model.value_vars} & {*group} - {*arrays}:
        new = evaluator.unconstrained(at_draws(whole.posterior, slice(group.sizes["draw"], None)))
        arrays |= {name: _appended(group[name], new[name]) for name in lacking}
    return _extended(group, arrays, whole.length)


def _statistics(groups: Mapping[str, Any], whole: Draws) -> Any:
    import xarray as xr

    labels = {dim: groups["posterior"][dim].values for dim in ("chain", "draw")}
    group = groups.get("sample_stats")
    if group is None:
        group = xr.Dataset(coords=labels)
    arrays = {name: values for name, values in whole.sample_stats.items() if name in group}
    for name, held in group.data_vars.items():
        if held.dtype.kind in "OUT" and held.dims[:2] == ("chain", "draw"):
            arrays[str(name)] = _appended(held, filler(held.values, whole.length - held.shape[1]))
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

    labels = group["draw"].values
    if labels.dtype.kind not in "iu":
        labels = np.arange(len(labels))
    more = labels[-1] + thinning_of(labels) * np.arange(
        1, length - len(labels) + 1, dtype=labels.dtype
    )
    longer = group.drop_dims("draw").copy(deep=True)
    longer = longer.assign_coords(draw=np.concatenate([labels, more]))
    for name, held in group.data_vars.items():
        if name in arrays:
            dims = held.transpose("chain", "draw", ...).dims
            values = arrays[name]
            if held.dtype.kind == "f" or values.dtype.kind != "f":
                values = values.astype(held.dtype, copy=False)
            if values.ndim == len(dims):
                longer[name] = xr.Variable(dims, values, dict(held.attrs))
    return longer
