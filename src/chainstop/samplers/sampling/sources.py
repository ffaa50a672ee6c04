"""Reading a previous run, whole, from InferenceData, a file or a checkpoint."""

import ast
import json
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.checkpoint.format import Contents, Head, read_rows
from chainstop.checkpoint.trees import unpacked
from chainstop.draws import Draws
from chainstop.draws.convert import (
    REPORT_ATTR,
    RUN_ATTR,
    from_groups,
    group_names,
    group_of,
    is_grouped,
)
from chainstop.draws.hdf5 import opened, require_plain
from chainstop.draws.idata import to_dataset
from chainstop.errors import InputError
from chainstop.readers.binary import zarr_store
from chainstop.readers.binary.hdf5 import is_hdf5
from chainstop.readers.formats import NETCDF, ZARR, claimant
from chainstop.readers.loading import draws_in
from chainstop.readers.reader import NoDrawsYet, first_bytes, naming
from chainstop.samplers.protocol import Block
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.adapters import ADAPTERS, adapter_named
from chainstop.samplers.sampling.groups import sampled_groups
from chainstop.samplers.sampling.previous import SETUP_ATTR, PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.settings.parsing import Settings


def run_in_idata(source: Any, settings: Settings) -> PreviousRun:
    """A run in memory or in a file. A file is closed again, so the result may be saved over it."""
    draws = _resumable_draws(source, settings)
    if isinstance(source, str | os.PathLike):
        groups = _groups_at(Path(source).expanduser(), settings)
    else:
        groups = _groups_of(source)
    root = groups.pop("", source)
    posterior = _in_memory(draws.posterior)
    stats = _in_memory(draws.sample_stats)
    draws = replace(draws, posterior=posterior, sample_stats=stats)
    for name, arrays in (("posterior", posterior), ("sample_stats", stats)):
        held = groups.get(name)
        # Padding or tuning draws were left out, or the format has no groups.
        if arrays and not _has_shape_of(held, draws):
            groups[name] = to_dataset(draws, arrays).assign_attrs(_attrs_of(held))

    facts = _attrs_of(groups.get("sample_stats")) | _attrs_of(groups["posterior"])
    setup = {}
    with suppress(TypeError, ValueError):
        setup = dict(json.loads(facts.get(SETUP_ATTR, "{}")))
    origin = _origin(_maker(facts, stats), facts, setup)
    return replace(origin, draws=draws, values=posterior, groups=groups, attrs=_attrs_of(root))


def run_in_checkpoint(request: Request, folder: Path, head: Head, start: int) -> PreviousRun:
    """The run in a checkpoint, whose draws begin at row `start`."""
    contents = head.contents
    result = None
    with naming(folder):
        stored = read_rows(folder, contents)
        if contents.kept and head.result and head.result["idata"]:
            result = unpacked(head.result["idata"], stored, contents.kept)
    extra = {name: stored["posterior"].pop(name) for name in contents.extra}
    unconstrained = stored.get("unconstrained", {}) | extra
    rows = Block(stored["posterior"], stored["sample_stats"], unconstrained)
    origin = _origin(_maker(contents.attrs), contents.attrs, head.setup)

    end = contents.kept[-1] if contents.kept else contents.shortest
    if end > start:
        kept = rows.take(slice(start, end))
        draws = _stored_draws(kept, head)
        warmup = rows.take(slice(start))
        groups = sampled_groups(request, origin.adapter, draws, warmup, kept, _run_attrs(contents))
    else:  # it has only warm-up
        kept = rows.take(slice(end))
        draws = None
        groups = {}
    if result is not None:
        is_whole = contents.kept == (start, end)
        for name, group in _groups_of(result).items():
            if is_whole or name.endswith("_data"):
                groups[name] = group

    # Another release may keep its state in other attributes.
    state = head.state if _is_installed(origin.adapter.name, origin.version) else None
    lengths = contents.lengths
    if not state:  # so the chains go on from one length
        rows = rows.take(slice(end))
        lengths = [end for _ in lengths]
    return replace(
        origin,
        draws=draws,
        values=kept.values,
        groups=groups,
        attrs=_attrs_of(result),
        checkpoint=folder,
        rows=rows,
        lengths=lengths,
        tune=contents.tune,
        state=state,
        seconds=contents.seconds,
        result=result,
        terms=head.result["terms"] if head.result else "",
    )


def _resumable_draws(source: Any, settings: Settings) -> Draws:
    """The draws of what is given as ``resume=``, if they are Markov chains that can go on."""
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
    if draws.not_mcmc:
        raise InputError(
            f"These draws seem to come from {draws.not_mcmc}. They are no Markov chain, so none "
            "can be added to them. Sample afresh, with some of them as initvals= if you like."
        )
    return draws


def _in_memory(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(array[:, :]) for name, array in arrays.items()}


def _has_shape_of(group: Any, draws: Draws) -> bool:
    if group is None:
        return False
    return group.sizes.get("chain") == draws.chains and group.sizes.get("draw") == draws.length


def _attrs_of(holder: Any) -> dict[str, Any]:
    return dict(getattr(holder, "attrs", {}))


def _stored_draws(kept: Block, head: Head) -> Draws:
    """A checkpoint's `kept` rows, with the labels and the facts that it holds about them."""
    contents = head.contents
    attrs = {**contents.attrs, RUN_ATTR: contents.facts, REPORT_ATTR: head.stored_report}
    draws = from_groups(kept.posterior, kept.sample_stats, contents.dims, contents.coords, attrs)
    return replace(draws, earliest_stop=None, notes=contents.notes)


def _run_attrs(contents: Contents) -> dict[str, Any]:
    """The attributes that the groups of a checkpoint's run would have had."""
    return {
        **contents.attrs,
        RUN_ATTR: contents.facts,
        "created_at": datetime.now(UTC).isoformat(),
        "tuning_steps": contents.tune,
        "sampling_time": contents.seconds,
    }


def _maker(attrs: Mapping[str, Any], statistics: Collection[str] = ()) -> Adapter:
    """The sampler that made a run, going by its `statistics`, or else by its attributes."""
    for adapter in ADAPTERS:
        if adapter.own_statistics.intersection(statistics):
            return adapter
    return adapter_named(str(attrs.get("inference_library", "")))


def _origin(adapter: Adapter, attrs: Mapping[str, Any], setup: Mapping[str, Any]) -> PreviousRun:
    """A run without draws, which says only what made it: the sampler, options and model."""
    options = dict(setup.get("options", {}))
    for name, text in setup.get("arguments", {}).items():  # format 1 has the repr of each
        if text != "None":
            with suppress(SyntaxError, ValueError):
                options[name] = ast.literal_eval(text)
    if setup.get("var_names") is not None:
        options["var_names"] = setup["var_names"]
    recorded = adapter.recorded_options(attrs)
    if recorded is not None:
        options["nuts"] = options.get("nuts", {}) | recorded
    return PreviousRun(
        adapter=adapter,
        version=str(attrs.get("inference_library_version", "")),
        options=options,
        model=setup.get("record"),
    )


def _is_installed(library: str, release: str) -> bool:
    with suppress(PackageNotFoundError, ValueError):
        return version(library) == release
    return False


def _groups_of(idata: Any) -> dict[str, Any]:
    """Every group of InferenceData, in memory."""
    if not is_grouped(idata):
        return {}
    return {name: group_of(idata, name).compute() for name in group_names(idata)}


def _groups_at(path: Path, settings: Settings) -> dict[str, Any]:
    """Every group of a saved InferenceData, with its root as "". Other formats have none."""
    import xarray as xr

    reader = claimant(path, settings.registry.readers, [])
    if reader is ZARR:
        return zarr_store.datasets(path)
    if reader is not NETCDF:
        return {}
    if is_hdf5(first_bytes(path, 4096)):
        with naming(path), opened(path) as file:
            require_plain(file)
    groups = xr.open_groups(path)
    try:
        return {name.strip("/"): group.compute() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()
