"""Continuing a CmdStan run from its files, with its step size, metric and last draws."""

import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import stanio

from chainstop.errors import InputError
from chainstop.readers import chainstop_readers, runs
from chainstop_stan._chain import Options, as_file, run_once
from chainstop_stan._csv import StanCsv


def stored_chains(resume: Any) -> list[StanCsv]:
    """The chains in a folder, some files or a CmdStanPy fit."""
    paths = getattr(resume, "csv_files", resume)
    paths = [
        Path(p).absolute() for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"There is no {missing[0]} to resume.")
    if len(paths) == 1 and paths[0].is_dir():
        found = runs(sorted(paths[0].glob("[!.]*.csv")), chainstop_readers())
        if len(found := [run for run in found if any(map(_is_chain, run))]) != 1:
            raise InputError(f"{resume} holds {len(found)} CmdStan runs. Give the files of one.")
        paths = sorted(found[0], key=lambda path: (len(path.name), path))
    chains = [StanCsv(path).read() for path in dict.fromkeys(paths)]
    for csv in chains:
        if not csv.draws or csv.settings.get("engine") != "nuts":
            raise InputError(f"{csv.path} has no draws of NUTS after warm-up to go on from.")
    if len({(csv.thin, csv.warmup) for csv in chains}) != 1:
        raise InputError("resume needs the files of one run, with one thinning and one warm-up.")
    if len({csv.settings["id"] for csv in chains}) < len(chains):  # one process wrote them all
        for number, csv in enumerate(chains, int(chains[0].settings["id"])):
            csv.settings["id"] = str(number)
    return chains


def _is_chain(path: Path) -> bool:
    with path.open(errors="replace") as file:
        header = next((line for line in file if not line.startswith("#")), "")
    # A diagnostic file goes on to each parameter's momentum and gradient.
    return header.startswith("lp__") and not re.search(r"energy__,([^,]+),.*p_\1,.*g_\1", header)


def continuation(csv: StanCsv, seed: Any, scratch: Path) -> Options:
    """The options with which CmdStan takes up a chain."""
    kept = ("seed", "max_depth", "metric", "stepsize_jitter", "sig_figs")
    options: Options = {name: csv.settings.get(name) for name in kept}
    # A new seed would change the model if its transformed data are random. So a new id gives the
    # chain new random numbers, which also differ each time that it is resumed.
    number, tuned = csv.settings["id"], csv.tuning()
    options["id"] = 2**30 + zlib.crc32(f"{number} {csv.draws} {seed}".encode() + csv.last) % 2**29
    options["init"] = as_file(_last_draw(csv), scratch / f"inits_{number}.json")
    metric = np.array(tuned["inv_metric"])
    if metric.ndim == 2 and np.linalg.eigvalsh(metric)[0] <= 0:  # through rounding to six digits
        metric += np.diag(metric.diagonal()) * len(metric) * 1e-5
    if options["metric"] != "unit_e":
        options["metric_file"] = as_file({"inv_metric": metric}, scratch / f"metric_{number}.json")
    # Stan saves its first iteration, which would otherwise follow the last draw too closely.
    options |= {"thin": csv.thin, "num_warmup": csv.thin - 1}
    return options | {"engaged": False, "stepsize": tuned["stepsize"]}


def _rounding(csv: StanCsv) -> float:
    """A bound on the relative error of the file's numbers."""
    digits = int(csv.settings.get("sig_figs", -1))
    return 10.0 ** (1 - (min(digits, 14) if digits > 0 else 6))


def _last_draw(csv: StanCsv) -> dict[str, Any]:
    values = stanio.stan_variables(stanio.parse_header(csv.header), _last_row(csv))
    return {k: _unrounded(x, _rounding(csv)) for k, x in values.items() if not k.endswith("__")}


def _last_row(csv: StanCsv) -> Any:
    return np.array(csv.last.split(b","), dtype=float)


def _unrounded(x: Any, rounding: float) -> Any:
    """Restore a sum of 1 or 0, or a length of 1, that rounding has spoiled.

    Stan refuses to start from a simplex, for one, whose sum is off by 1e-8. The file does not say
    which variable is which, but any other is moved by no more than its rounding error.
    """
    x = x.tolist() if isinstance(x, np.ndarray) and x.dtype == object else x
    if isinstance(x, list | tuple):
        return type(x)(_unrounded(part, rounding) for part in x)
    if not np.ndim(x) or np.iscomplexobj(x) or not np.isfinite(x).all():
        return x
    for axis in (-1, -2)[: x.ndim]:
        total = x.sum(axis, keepdims=True)
        if (x >= 0).all() and (abs(total - 1) <= rounding).all():
            return x / total
        if (abs(total) <= rounding * abs(x).sum(axis, keepdims=True)).all():
            x = x - total / x.shape[axis]
    return x / np.linalg.norm(x, axis=-1, keepdims=True) if _has_unit_rows(x, rounding) else x


def _has_unit_rows(x: Any, rounding: float) -> bool:
    is_real = isinstance(x, np.ndarray) and x.size > 1 and x.dtype == float
    return is_real and bool((abs(np.linalg.norm(x, axis=-1) - 1) <= rounding).all())


def check_same_model(chains: Sequence[StanCsv], options: Sequence[Options], scratch: Path) -> None:
    """Raise unless this model, on these data, gives some chain's last draw its stored ``lp__``."""
    for csv, own in zip(chains, options, strict=True):
        # A unit_vector's lp__ depends on a length that is not stored. A Cholesky factor has zeros.
        if any(_has_unit_rows(x, _rounding(csv)) and x.all() for x in _last_draw(csv).values()):
            return
        job = {name: own[name] for name in ("program", "threads", "seed", "data.file")}
        job |= {"constrained_params": own["init"], "sig_figs": 17}
        lp, *gradient = _last_row(run_once(job, scratch, "evaluate the last draw"))
        # The parameters follow the seven statistics. Their rounding moves lp too.
        stored, size = _last_row(csv)[0], abs(_last_row(csv)[7:][: len(gradient)]).max(initial=1)
        if abs(lp - stored) <= 1e-6 + _rounding(csv) * (abs(lp) + size * np.abs(gradient).sum()):
            return
    raise InputError(
        "The model or its data are not those of the run to resume. The last draw in "
        f"{csv.path} has a log density of {stored:g} there, but {lp:g} here."
    )
