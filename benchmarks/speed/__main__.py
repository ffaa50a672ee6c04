"""Measure each row beside its peer, and print a Markdown table."""

from __future__ import annotations

import argparse
import logging
import platform
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version

from everyday import MODELS

from chainstop.stats.layout import available_cores
from speed.posterior import ROWS

#: The module that measures each group of rows.
GROUPS = {
    "posterior": "posterior",
    "autocorr": "arrays",
    "summary": "arrays",
    "watching": "arrays",
    "first_run": "arrays",
    "noise": "samplers",
    "pymc": "samplers",
    "ensembles": "samplers",
    "nutpie": "samplers",
    "small_file": "files",
    "stan_files": "files",
    "text_column": "files",
    "large_files": "files",
    "scaling": "arrays",
}
PEERS = ["numpy", "arviz", "emcee", "pymc", "nutpie"]
MET = {True: "yes", False: "**no**", None: ""}
COMPILE = "from chainstop.stats.compiled import compile_all; compile_all()"


def measure(group: str, **options: object) -> None:
    rows = getattr(import_module(f"speed.{GROUPS[group]}"), group)(**options)
    logging.disable(logging.WARNING)
    for row in rows:
        cells = row.work, row.ours, row.peer, row.result, row.target, MET[row.met]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s bench --", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
    alone = parser.add_argument_group("for the group posterior, run alone")
    alone.add_argument(
        "--models", nargs="+", choices=MODELS, metavar="NAME", help=", ".join(MODELS)
    )
    alone.add_argument("--rows", nargs="+", choices=ROWS)
    alone.add_argument(
        "--rounds", type=int, help="seeds for each model, of which the median counts"
    )
    options = {name: value for name, value in vars(parser.parse_args()).items() if value}
    groups = options.pop("groups", list(GROUPS))
    if options and groups != ["posterior"]:
        parser.error("--models, --rows and --rounds are for the group posterior alone")
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"there is no group {', '.join(sorted(unknown))}")
    if len(groups) == 1:
        # Elsewhere, so that each group loads a kernel only when a user's run would.
        subprocess.run([sys.executable, "-c", COMPILE], check=True)
        measure(groups[0], **options)
        return
    peers = ", ".join(f"{name} {version(name)}" for name in PEERS)
    print(f"{available_cores()} cores, Python {platform.python_version()}, {peers}\n")
    print(
        "| Work | chainstop | Peer | Result | Target | Met |\n|---|--:|--:|---|--:|---|", flush=True
    )
    # A process for each, so that none gains from what another loaded.
    for group in groups:
        subprocess.run([sys.executable, "-m", "speed", group], check=True)


if __name__ == "__main__":
    main()
