"""Reading the previous run, whole, from InferenceData, a file or a checkpoint."""

import ast
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.checkpoint.format import Head, is_checkpoint, read_head, read_rows
from chainstop.checkpoint.trees import unpacked
from chainstop.draws.convert import RUN_ATTR, from_groups, group_names, group_of, is_grouped
from chainstop.draws.hdf5 import opened, require_plain
from chainstop.draws.idata import to_dataset
from chainstop.errors import InputError, SettingError
from chainstop.readers.binary import zarr_store
from chainstop.readers.binary.hdf5 import is_hdf5
from chainstop.readers.formats import NETCDF, ZARR, claimant
from chainstop.readers.loading import draws_in
from chainstop.readers.reader import NoDrawsYet, first_bytes, naming
from chainstop.samplers.nutpie.options import recorded_options
from chainstop.samplers.protocol import Block, at_draws
from chainstop.samplers.pymc.traces import as_modelled
from chainstop.samplers.sampling.compatibility import other_run, require_same_model
from chainstop.samplers.sampling.groups import sampled_groups
from chainstop.samplers.sampling.previous import SETUP_ATTR, PreviousRun
from chainstop.samplers.sampling.request import SAMPLERS, Request
from chainstop.settings.parsing import Settings
from chainstop.wording import count, listing

#: nutpie's own statistics, by which its runs are known when no attribute names it.
_NUTPIE_STATS = {"maxdepth_reached", "mean_tree_accept_sym"}


def read_previous(request: Request, head: Head | None) -> tuple[PreviousRun, list[str]]:
    """The run to continue, and notes on what cannot be known about its model.

    Args:
        head: That of the checkpoint, if there is one. What it holds comes before ``resume=``.

    Raises:
        InputError: If the run is of another model or other data, or cannot be continued.
    """
    source, previous = _read_source(request), None
    if head and request.checkpoint and any(head.contents.lengths):
        _require_same_shape(request, head)
        previous = _from_checkpoint(request, request.checkpoint, head, head.contents.tune)
        previous = _beyond(source, previous, head) if source else previous
    previous = previous or source
    if previous is None:
        return PreviousRun(), []
    notes = require_same_model(request.evaluator, previous)
    if previous.draws and not previous.checkpoint:
        if lacking := [n for n in request["var_names"] or () if n not in previous.variables]:
            raise SettingError(
                f"var_names asks for {listing(lacking)}, which the run did not store. Add "
                "deterministics afterwards, with pm.compute_deterministics."
            )
        names = request["var_names"] or [each.name for each in request.model.unobserved_RVs]
        first = request.evaluator.unconstrained(at_draws(previous.values, slice(1)))
        previous = replace(previous, draws=as_modelled(previous.draws, request.model, names, first))
    return previous, notes


def _read_source(request: Request) -> PreviousRun | None:
    """What ``resume=`` names, unless that is the checkpoint itself."""
    if (source := request.resume) is None:
        return None
    folder = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if folder and request.checkpoint and folder.resolve() == request.checkpoint.resolve():
        return None
    if folder and is_checkpoint(folder):
        with naming(folder):
            head = read_head(folder)
        if head.contents.shortest <= head.contents.tune:
            raise InputError(
                f"{folder} has no draws to resume yet. To go on with its tuning, pass it as "
                "checkpoint=."
            )
        start = (head.contents.kept or [head.contents.tune])[0]
        run = _from_checkpoint(request, folder, head, start)
        run = replace(run, checkpoint=None, rows=None, tune=0, state=None, result=None)
    else:
        run = _from_idata(source, request.settings)
    if request["chains"] not in (None, run.chains):
        raise SettingError(
            f"The run has {count(run.chains, 'chain')}, and each goes on from its last draw, so "
            f"chains={request['chains']} cannot apply. Leave it out."
        )
    if request["trace"] is not None or not request["return_inferencedata"]:
        raise SettingError(
            "resume returns InferenceData, so it takes neither trace= nor "
            "return_inferencedata=False."
        )
    return run


def _from_idata(source: Any, settings: Settings) -> PreviousRun:
    """A run in memory or in a file. A file is closed again, so the result may be saved over it."""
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
    groups = _groups_at(Path(source).expanduser(), settings) if is_path else _groups_of(source)
    attrs = groups.pop("").attrs if "" in groups else getattr(source, "attrs", {})
    posterior, stats = (
        {name: np.asarray(array[:, :]) for name, array in arrays.items()}
        for arrays in (draws.posterior, draws.sample_stats)
    )
    draws = replace(draws, posterior=posterior, sample_stats=stats)
    for name, arrays in (("posterior", posterior), ("sample_stats", stats)):
        held = groups.get(name)
        shape = None if held is None else (held.sizes.get("chain"), held.sizes.get("draw"))
        # Padding or tuning draws were left out, or the format has no groups.
        if arrays and shape != (draws.chains, draws.length):
            groups[name] = to_dataset(draws, arrays).assign_attrs(getattr(held, "attrs", {}))
    facts = {**getattr(groups.get("sample_stats"), "attrs", {}), **groups["posterior"].attrs}
    if _NUTPIE_STATS & stats.keys():
        facts["inference_library"] = "nutpie"
    setup = {}
    with suppress(TypeError, ValueError):
        setup = dict(json.loads(facts.get(SETUP_ATTR, "{}")))
    return PreviousRun(draws, posterior, groups, dict(attrs), **_origin(facts, setup))


def _from_checkpoint(request: Request, folder: Path, head: Head, start: int) -> PreviousRun:
    """The run in a checkpoint, whose draws begin at row `start`."""
    contents, result = head.contents, None
    with naming(folder):
        stored = read_rows(folder, contents)
        if contents.kept and head.result and head.result["idata"]:
            result = unpacked(head.result["idata"], stored, contents.kept)
    extra = {name: stored["posterior"].pop(name) for name in contents.extra}
    rows = Block(
        stored["posterior"], stored["sample_stats"], stored.get("unconstrained", {}) | extra
    )
    origin, end = _origin(contents.attrs, head.setup), (contents.kept or [contents.shortest])[-1]
    kept, draws, groups = rows.take(slice(start if end > start else 0, end)), None, {}
    if end > start:
        attrs: dict[str, Any] = {**contents.attrs, RUN_ATTR: contents.facts}
        draws = from_groups(
            kept.posterior, kept.sample_stats, contents.dims, contents.coords, attrs
        )
        draws = replace(draws, earliest_stop=None, notes=contents.notes)
        attrs |= {"created_at": datetime.now(UTC).isoformat(), "tuning_steps": contents.tune}
        attrs |= {"sampling_time": contents.seconds}
        groups = sampled_groups(request, draws, rows.take(slice(start)), kept, attrs)
    if result is not None:
        whole = contents.kept == (start, end)
        groups |= {n: g for n, g in _groups_of(result).items() if whole or n.endswith("_data")}
    # Another release may keep its state in other attributes.
    state = head.state if _is_installed(origin["sampler"], origin["version"]) else None
    return PreviousRun(
        draws,
        kept.posterior | kept.unconstrained,
        groups,
        dict(getattr(result, "attrs", {})),
        **origin,
        checkpoint=folder,
        rows=rows if state else rows.take(slice(end)),
        lengths=contents.lengths if state else [end] * len(contents.lengths),
        tune=contents.tune,
        state=state,
        seconds=contents.seconds,
        result=result,
        terms=head.result["terms"] if head.result else "",
    )


def _origin(attrs: Mapping[str, Any], setup: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `PreviousRun` that say what made it."""
    sampler = str(attrs.get("inference_library", ""))
    options = dict(setup.get("options", {}))
    for name, text in setup.get("arguments", {}).items():  # format 1 has the repr of each
        with suppress(SyntaxError, ValueError):
            options |= {} if text == "None" else {name: ast.literal_eval(text)}
    if setup.get("var_names") is not None:
        options["var_names"] = setup["var_names"]
    if sampler == "nutpie":
        recorded = recorded_options(attrs.get("inference_library_settings"))
        options["nuts"] = options.get("nuts", {}) | recorded
    return {
        "sampler": sampler if sampler in SAMPLERS else "",
        "version": str(attrs.get("inference_library_version", "")),
        "options": options,
        "model": setup.get("record"),
    }


def _require_same_shape(request: Request, head: Head) -> None:
    """Refuse a checkpoint that holds other chains or variables than are asked for."""
    assert request.checkpoint
    found, chains, stored = [], len(head.contents.lengths), head.setup["var_names"]
    if request["chains"] not in (None, chains):
        found.append(f"It has {chains} chains, not {request['chains']}.")
    names = None if request["var_names"] is None else sorted(request["var_names"])
    if stored != names:
        found.append(f"It has var_names={stored}, not {names}.")
    if found:
        raise other_run(request.checkpoint, "another run", found)


def _beyond(source: PreviousRun, stored: PreviousRun, head: Head) -> PreviousRun | None:
    """The `stored` run, which must begin with `source`, unless it has added nothing to that."""
    assert source.draws and stored.rows and stored.checkpoint  # noqa: PT018
    # A finished run may have moved its first draws to the warm-up groups.
    for start in dict.fromkeys([stored.tune, *(head.contents.kept or ())[:1]]):
        length = min(stored.tune + stored.length - start, source.length)
        ours = stored.rows.take(slice(start, start + length)).posterior
        theirs = at_draws(source.draws.posterior, slice(length))
        shared = ours.keys() & theirs.keys() if length > 0 else ()
        if shared and all(np.array_equal(ours[n], theirs[n], equal_nan=True) for n in shared):
            if length < source.length:
                return None
            if start != stored.tune or stored.result is not None:
                return stored
            return replace(stored, groups=source.groups, attrs=source.attrs)
    found = ["It does not begin with the draws given as resume=."]
    raise other_run(stored.checkpoint, "another run", found)


def _is_installed(library: str, release: str) -> bool:
    with suppress(PackageNotFoundError, ValueError):
        return version(library) == release
    return False


def _groups_of(idata: Any) -> dict[str, Any]:
    names = group_names(idata) if is_grouped(idata) else ()
    return {name: group_of(idata, name).compute() for name in names}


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
