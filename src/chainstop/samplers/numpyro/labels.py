"""A NumPyro model's dims, from its plates, and its observed data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.infer import init_to_sample

from chainstop.draws import Draws
from chainstop.draws.idata import to_idata
from chainstop.errors import SettingError, describe, suggest

Dims = dict[str, tuple[str, ...]]


def labelled(
    bare: Draws, model: Any, arguments: tuple[Any, Any], given: Mapping[str, Any]
) -> tuple[Draws, Any, list[str]]:
    """Label a run before it starts, so that the labels cannot fail at its end.

    Returns:
        `bare` with dims and coords, the observed sites as a Dataset or None, and any warnings.
    """
    if unknown := set(given) - {"dims", "coords"}:
        raise SettingError(f"idata_kwargs takes dims and coords, not {min(unknown)!r}.")
    try:
        (dims, observed), notes = ({}, {}) if model is None else _inspect(model, *arguments), []
    except Exception as error:
        dims, observed = {}, {}
        notes = [f"The model's plates and observed data were not recorded ({describe(error)})."]
    shapes = {name: array.shape[2:] for name, array in bare.posterior.items()}
    shapes |= {name: array.shape for name, array in observed.items()}
    dims |= _given_dims(given.get("dims") or {}, shapes)
    coords = {dim: np.asarray(labels) for dim, labels in (given.get("coords") or {}).items()}
    _check_sizes(dims, coords, shapes)
    template = replace(bare, dims=dims, coords=coords)

    variables, used = {}, {}
    for name, array in observed.items():
        named = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims[name])]
        variables[name] = (named, array)
        for dim, size in zip(named, array.shape, strict=True):
            used[dim] = template.labels_of(dim, size)
    try:
        to_idata(template)
        return template, xr.Dataset(variables, used) if variables else None, notes
    except ValueError as error:
        raise SettingError(f"The draws cannot be labelled: {error}") from error


def _inspect(
    model: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[Dims, dict[str, Any]]:
    """Each site's dims, and the observed values. Traced, so that no prior is really sampled."""
    dims: Dims = {}
    as_given: dict[str, Any] = {}

    def computed_observations() -> dict[str, Any]:
        seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_sample)
        trace = handlers.trace(seeded).get_trace(*args, **kwargs)
        plates = {name: site["args"][0] for name, site in trace.items() if site["type"] == "plate"}
        computed: dict[str, Any] = {}
        for name, site in trace.items():
            if site["type"] not in ("sample", "deterministic") or isinstance(site.get("fn"), Unit):
                continue
            dims[name] = _dims(site)
            whole = all(plates.get(f.name, f.size) == f.size for f in site["cond_indep_stack"])
            if site.get("is_observed") and whole and not site["infer"].get("is_auxiliary"):
                traced = isinstance(site["value"], jax.core.Tracer)
                (computed if traced else as_given)[name] = site["value"]
        return computed

    observed = jax.jit(computed_observations)() | as_given
    return dims, {name: np.array(value) for name, value in observed.items()}


def _dims(site: Mapping[str, Any]) -> tuple[str, ...]:
    """The plate of each axis, or "" for one that has none."""
    shape = getattr(site["value"], "shape", ())
    events = site["fn"].event_dim if site["type"] == "sample" else 0
    names = [""] * len(shape)
    for plate in site["cond_indep_stack"]:
        axis = len(shape) - events + plate.dim
        if axis >= 0 and shape[axis] == plate.size and plate.name not in ("chain", "draw"):
            names[axis] = plate.name
    named = site.get("infer", {}).get("event_dims", ())
    if events and len(named) == events:
        names[-events:] = named
    return tuple(names)


def _given_dims(given: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Dims:
    dims = {}
    for name, named in given.items():
        if name not in shapes:
            raise SettingError(f"idata_kwargs: there is no site {name!r}.{suggest(name, shapes)}")
        dims[name] = (named,) if isinstance(named, str) else tuple(dim or "" for dim in named)
        if len(dims[name]) != len(shapes[name]):
            raise SettingError(
                f"idata_kwargs: {name!r} has shape {shapes[name]}, so {list(dims[name])} cannot "
                "be its dims."
            )
    return dims


def _check_sizes(
    dims: Dims, coords: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> None:
    for name, shape in shapes.items():
        for dim, size in zip(dims.get(name, ()), shape, strict=False):
            if dim in coords and coords[dim].shape[:1] != (size,):
                raise SettingError(
                    f"idata_kwargs: {name!r} has {size} elements along {dim!r}, but there are "
                    f"{coords[dim].size} labels."
                )
