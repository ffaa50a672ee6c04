"""`sample`: from CmdStanPy's arguments to each chain's options and file."""

import atexit
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from cmdstanpy.utils.stancsv import try_deduce_metric_type

from chainstop import Monitor, Run
from chainstop.errors import InputError, SettingError
from chainstop_stan._chain import Options, as_file, run_once
from chainstop_stan._csv import Columns, StanCsv
from chainstop_stan._resume import check_same_model, continuation, stored_chains
from chainstop_stan._run import StanRun

#: CmdStanPy's arguments, with CmdStan's name for each that is passed on as it is.
_RENAMED = {"iter_warmup": "num_warmup", "max_treedepth": "max_depth", "step_size": "stepsize"}
_RENAMED |= {"adapt_engaged": "engaged", "adapt_delta": "delta", "adapt_init_phase": "init_buffer"}
_RENAMED |= {"adapt_metric_window": "window", "adapt_step_size": "term_buffer"}
_RENAMED |= {
    name: name for name in ("seed", "save_warmup", "thin", "metric", "sig_figs", "refresh")
}
_ARGUMENTS = [*_RENAMED, "chains", "chain_ids", "inits", "inv_metric", "iter_sampling", "timeout"]
_ARGUMENTS += ["parallel_chains", "threads_per_chain", "show_console", "show_progress", "time_fmt"]
_ARGUMENTS += ["force_one_process_per_chain"]
_RESUME_HINT = "To get more, repeat the call with resume=run and max_draws={max_draws}."


def sample(
    model: Any,
    data: Any = None,
    *,
    max_draws: int | None = None,
    output_dir: str | os.PathLike[str] | None = None,
    resume: Any = None,
    **keywords: Any,
) -> Run:
    """Run CmdStan's NUTS sampler until it has converged, or raise `StanError` if a chain fails.

    Args:
        model: A ``CmdStanModel``, or the path of a compiled Stan program.
        data: A mapping, or the path of a JSON or R dump file.
        max_draws: The cap on draws per chain, resumed ones included. The default is 20,000.
        output_dir: The folder for CmdStan's files. By default it is the folder that is resumed, or
            else a temporary one that lasts until Python exits.
        resume: A run to continue with no new warm-up: its folder, its CSV files, a `Run` from this
            function, or a CmdStanPy fit.
        **keywords: The other arguments of ``CmdStanModel.sample``, and chainstop's settings.
    """
    given, settings = _split(keywords)
    program = getattr(model, "exe_file", model)
    if not isinstance(program, str | os.PathLike) or not shutil.which(Path(program).absolute()):
        raise InputError(f"Expected a CmdStanModel or a compiled Stan program, not {program!r}.")
    resume = (
        resume.idata.posterior.attrs.get("output_dir", ()) if isinstance(resume, Run) else resume
    )
    if output_dir is None and isinstance(resume, str | os.PathLike) and Path(resume).is_dir():
        output_dir = resume
    stored = [] if resume is None else _compatible(stored_chains(resume), given)
    if data is None and stored and Path(stored[0].settings["file"]).is_file():
        data = stored[0].settings["file"]
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        shared = {"program": Path(program).absolute(), "refresh": given.get("refresh")}
        shared["threads"] = _count("threads_per_chain", given.get("threads_per_chain", 1))
        shared["data.file"] = None if data is None else as_file(data, scratch / "data.json")
        options = [continuation(csv, given.get("seed"), scratch) for csv in stored]
        options = [shared | own for own in options or _new_chains(given, scratch)]
        ids = [int(csv.settings["id"]) for csv in stored] or [own["id"] for own in options]
        existing = min((csv.draws for csv in stored), default=0)
        cap = max(existing, _cap(max_draws, given.get("iter_sampling"), options[0]["thin"]))
        monitor = Monitor(max_draws=cap, existing=existing, **settings)

        # CmdStan holds its header back until warm-up is over, which is late to learn of a mistake.
        no_draws = {"num_warmup": 0, "num_samples": 0, "engaged": False, "metric_file": None}
        empty = run_once(options[0] | no_draws, scratch, "start")
        if any(csv.header != empty.header for csv in stored):
            raise InputError("This model's variables are not those of the run to resume.")
        if stored:
            check_same_model(stored, options, scratch)
        columns = Columns(empty, ids)
        posterior, stats = columns.arrays([[] for _ in ids])
        monitor.update(columns.dataset(posterior), stats)

        csvs = _files(output_dir, [f"{Path(program).stem}_{n}.csv" for n in ids], stored, cap)
        for csv, own in zip(csvs, options, strict=True):
            own["num_samples"] = max(cap - csv.draws, 0) * own["thin"]
            own["output.file"] = csv.path.with_name(f".{csv.path.name}") if stored else csv.path
        return StanRun(monitor, columns, csvs).run(options, given)


def _split(keywords: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """CmdStanPy's arguments, and the arguments for `Monitor`."""
    for name in ("fixed_param", "save_profile", "save_diagnostics"):
        if keywords.pop(name, False):
            raise SettingError(f"{name} cannot be used in a run that is stopped early.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = {name: value for name in _ARGUMENTS if (value := keywords.pop(name, None)) is not None}
    given["parallel_chains"] = _count("parallel_chains", given.get("parallel_chains", cores))
    settings = {"resume_hint": _RESUME_HINT} | keywords | {"burn": keywords.get("burn") or 0}
    settings |= {"max_time": given["timeout"]} if "timeout" in given else {}
    settings.setdefault("progress", None if given.get("show_progress", True) else False)
    given["show_progress"] = settings["progress"] in (None, True)
    return given, settings


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise SettingError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def _cap(max_draws: int | None, iter_sampling: int | None, thin: int) -> int:
    if iter_sampling is None:
        return _count("max_draws", 20_000 if max_draws is None else max_draws)
    if max_draws is not None:
        raise SettingError("max_draws and iter_sampling both set the cap. Give one of them.")
    return math.ceil(_count("iter_sampling", iter_sampling) / thin)


def _new_chains(given: dict[str, Any], scratch: Path) -> Iterator[Options]:
    """Each chain's options. What CmdStan must be given in a file is written to `scratch`."""
    ids = given.get("chain_ids", 1)
    chains = _count("chains", given.get("chains", 4 if np.isscalar(ids) else len(ids)))
    ids = np.add(ids, range(chains)) if np.ndim(ids) == 0 else ids
    ids = [_count("chain_ids", number) for number in ids]
    given = {"seed": secrets.randbelow(2**31)} | given
    lists = {name: value for name, value in given.items() if isinstance(value, list | tuple)}
    for name, values in (lists | {"chain_ids": set(ids)}).items():
        if len(values) != chains:
            raise SettingError(f"{name} has {len(values)} entries for {chains} different chains.")
    for at, number in enumerate(ids):
        own = given | {name: values[at] for name, values in lists.items()}
        options = {_RENAMED[name]: own[name] for name in own.keys() & _RENAMED}
        if (inits := own.get("inits")) is not None:
            path = scratch / f"inits_{number}.json"
            options["init"] = inits if isinstance(inits, int | float) else as_file(inits, path)
        if (metric := own.get("inv_metric")) is not None:
            options.setdefault("metric", try_deduce_metric_type(metric))
            metric = {"inv_metric": metric} if isinstance(metric, np.ndarray) else metric
            options["metric_file"] = as_file(metric, scratch / f"metric_{number}.json")
        yield options | {"id": number, "thin": _count("thin", given.get("thin", 1))}


def _compatible(stored: list[StanCsv], given: dict[str, Any]) -> list[StanCsv]:
    """Refuse what a run cannot change, since it is not tuned again and a file has one header."""
    for name in ("chains", "adapt_delta", "max_treedepth", "metric", "thin", "sig_figs"):
        value = len(stored) if name == "chains" else stored[0].settings.get(_RENAMED[name])
        if str(given.get(name, value)) != str(value):
            raise SettingError(f"The run to resume has {name}={value}, which cannot be changed.")
    return stored


def _files(folder: Any, names: Sequence[str], stored: list[StanCsv], cap: int) -> list[StanCsv]:
    """The chains' files in `folder`, with the stored draws in them and ready to grow."""
    if folder is None:
        folder = tempfile.mkdtemp(prefix="chainstop-stan-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder := Path(folder).expanduser().resolve()).mkdir(parents=True, exist_ok=True)
    in_place = stored and all(csv.path.parent.resolve() == folder for csv in stored)
    paths = [csv.path for csv in stored] if in_place else [folder / name for name in names]
    if taken := [path for path in paths if not in_place and StanCsv(path).read().draws]:
        raise InputError(f"{taken[0]} already holds draws. Resume them, or use another folder.")
    with ExitStack() as drafts:
        for csv, path in zip(stored, paths, strict=False):
            csv.write(drafts, path, 0, max(cap, *(c.draws for c in stored)), finish=False)
    return stored or [StanCsv(path) for path in paths]
