"""Run the study, print its tables and draw its plot."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import pickle
import re
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import posteriordb

from calibration import tables
from calibration.broken import BROKEN, broken_trial
from calibration.picture import draw
from calibration.recorded import recording
from calibration.rules import RULES
from calibration.saved import SAVED, passes
from calibration.study import trial
from calibration.targets import TARGETS

BY_NAME = {target.name: target for target in TARGETS}


def one_run(name: str, rules: list[str], run: int) -> Any:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    if name in SAVED:
        return passes(name)
    return trial(BY_NAME[name], run, rules) if name in BY_NAME else broken_trial(name, run)


def record(model: str) -> None:
    recording(model)


def cell(name: str, runs: int, pool: Executor, options: argparse.Namespace) -> list[Any]:
    path = options.out / (re.sub(r"\W+", "-", " ".join([name, *options.rules[1:]])) + ".pickle")
    done = pickle.loads(path.read_bytes()) if options.resume and path.exists() else []
    began = time.monotonic()
    done += pool.map(partial(one_run, name, options.rules), range(len(done), runs))
    path.write_bytes(pickle.dumps(done))
    print(f"{name}: {runs} runs, {time.monotonic() - began:.0f} s", file=sys.stderr)
    return done[:runs]


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s calibrate --", description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the names of the targets to run")
    parser.add_argument("--runs", type=int, default=sys.maxsize, help="at most this many a target")
    parser.add_argument("--full", action="store_true", help="more models, and ten times the runs")
    parser.add_argument("--compare", nargs="+", default=[], choices=RULES, help="other rules")
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    parser.add_argument("--out", type=Path, default=Path("build/calibration"))
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    options.rules = list(dict.fromkeys(["chainstop", *options.compare]))
    sizes = {target.name: target.full_runs if options.full else target.runs for target in TARGETS}
    sizes |= dict.fromkeys(BROKEN, 50 if options.full else 5) | dict.fromkeys(SAVED, 1)
    names = [name for name, runs in sizes.items() if runs and re.search(options.only, name)]
    if not posteriordb.DATA.is_dir():
        print(
            f"Skipping NUTS and posteriordb: there are no data in {posteriordb.DATA}.",
            file=sys.stderr,
        )
        names = [name for name in names if not name.startswith(("NUTS", "posteriordb"))]

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        # Recorded first, so that no two processes sample one model.
        samplers = (BY_NAME[name].sampler for name in names if name in BY_NAME)
        list(pool.map(record, (model for model in samplers if isinstance(model, str))))
        cells = {name: cell(name, min(sizes[name], options.runs), pool, options) for name in names}
    results = {BY_NAME[name]: runs for name, runs in cells.items() if name in BY_NAME}
    print(
        tables.summary_table(results, options.rules),
        tables.saved_table({name: runs[0] for name, runs in cells.items() if name in SAVED}),
        tables.target_table(results, options.rules),
        tables.broken_table({name: runs for name, runs in cells.items() if name in BROKEN}),
        "\n".join(tables.totals(results)),
        sep="\n\n",
    )
    if results:
        draw(results, options.out / "trust.png")


if __name__ == "__main__":
    main()
