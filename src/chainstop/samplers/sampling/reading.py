"""Finding the run to continue, in ``resume=`` or the checkpoint, and checking that it fits."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from chainstop.checkpoint.format import Head, is_checkpoint, read_head
from chainstop.errors import InputError, SettingError
from chainstop.readers.reader import naming
from chainstop.samplers.protocol import at_draws
from chainstop.samplers.pymc.traces import as_modelled
from chainstop.samplers.sampling.compatibility import other_run, require_same_model
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.sources import run_in_checkpoint, run_in_idata
from chainstop.wording import count, listing


def read_previous(request: Request, head: Head | None) -> tuple[PreviousRun, list[str]]:
    """The run to continue, and notes on what cannot be known about its model.

    Args:
        head: That of the checkpoint, if there is one. What it holds comes before ``resume=``.

    Raises:
        InputError: If the run is of another model or other data, or cannot be continued.
    """
    previous = _read_resumed(request)
    if head and request.checkpoint and any(head.contents.lengths):
        _require_same_shape(request, head)
        stored = run_in_checkpoint(request, request.checkpoint, head, head.contents.tune)
        previous = _longer_of(previous, stored, head) if previous else stored
    if previous is None:
        return PreviousRun(), []
    notes = require_same_model(request.evaluator, previous)
    if previous.draws and not previous.checkpoint:
        previous = _with_requested_variables(request, previous)
    return previous, notes


def _read_resumed(request: Request) -> PreviousRun | None:
    """The run that ``resume=`` names, unless that is the checkpoint itself."""
    source = request.resume
    if source is None:
        return None
    path = None
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
    if path and request.checkpoint and path.resolve() == request.checkpoint.resolve():
        return None
    if path and is_checkpoint(path):
        run = _draws_of_checkpoint(request, path)
    else:
        run = run_in_idata(source, request.settings)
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


def _draws_of_checkpoint(request: Request, folder: Path) -> PreviousRun:
    """The run in a checkpoint that is given as ``resume=``, and so is only read for its draws."""
    with naming(folder):
        head = read_head(folder)
    contents = head.contents
    if contents.shortest <= contents.tune:
        raise InputError(
            f"{folder} has no draws to resume yet. To go on with its tuning, pass it as "
            "checkpoint=."
        )
    start = contents.kept[0] if contents.kept else contents.tune
    run = run_in_checkpoint(request, folder, head, start)
    return replace(run, checkpoint=None, rows=None, tune=0, state=None, result=None)


def _with_requested_variables(request: Request, previous: PreviousRun) -> PreviousRun:
    """A resumed run with only the variables that are asked for, in the roles of this model."""
    assert previous.draws
    names = request["var_names"] or []
    if lacking := [name for name in names if name not in previous.variables]:
        raise SettingError(
            f"var_names asks for {listing(lacking)}, which the run did not store. Add "
            "deterministics afterwards, with pm.compute_deterministics."
        )
    if not names:
        names = [each.name for each in request.model.unobserved_RVs]
    first = request.evaluator.unconstrained(at_draws(previous.values, slice(1)))
    return replace(previous, draws=as_modelled(previous.draws, request.model, names, first))


def _require_same_shape(request: Request, head: Head) -> None:
    """Refuse a checkpoint that holds other chains or variables than are asked for."""
    assert request.checkpoint
    found = []
    chains = len(head.contents.lengths)
    if request["chains"] not in (None, chains):
        found.append(f"It has {chains} chains, not {request['chains']}.")
    stored = head.setup["var_names"]
    names = None if request["var_names"] is None else sorted(request["var_names"])
    if stored != names:
        found.append(f"It has var_names={stored}, not {names}.")
    if found:
        raise other_run(request.checkpoint, "another run", found)


def _longer_of(resumed: PreviousRun, stored: PreviousRun, head: Head) -> PreviousRun:
    """The checkpoint's `stored` run, which must begin like `resumed`, unless it is shorter."""
    assert stored.checkpoint
    starts = [stored.tune]
    if head.contents.kept:  # a finished run may have moved its first draws to the warm-up groups
        starts.append(head.contents.kept[0])
    for start in starts:
        length = min(stored.tune + stored.length - start, resumed.length)
        if not _begins_alike(resumed, stored, start, length):
            continue
        if length < resumed.length:
            return resumed
        if start != stored.tune or stored.result is not None:
            return stored
        return replace(stored, groups=resumed.groups, attrs=resumed.attrs)
    found = ["It does not begin with the draws given as resume=."]
    raise other_run(stored.checkpoint, "another run", found)


def _begins_alike(resumed: PreviousRun, stored: PreviousRun, start: int, length: int) -> bool:
    """Whether the first `length` draws of `resumed` are the `stored` rows from `start` on."""
    assert resumed.draws
    assert stored.rows
    if length <= 0:
        return False
    ours = stored.rows.take(slice(start, start + length)).posterior
    theirs = at_draws(resumed.draws.posterior, slice(length))
    shared = ours.keys() & theirs.keys()
    if not shared:
        return False
    return all(np.array_equal(ours[name], theirs[name], equal_nan=True) for name in shared)
