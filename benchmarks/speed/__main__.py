"""Measure chainstop beside its peers, and print Markdown tables."""

from __future__ import annotations

import argparse
import logging
import platform
import subprocess
import sys
import warnings
from importlib import import_module
from importlib.metadata import version

from chainstop.stats.layout import available_cores

PARTS = ["gradients", "timing", "diagnostics"]
PEERS = ["numpy", "arviz", "emcee", "pymc", "nutpie"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s bench --", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="default: all of them")
    parser.add_argument("--models", nargs="+", metavar="NAME", help="only these models")
    parser.add_argument("--sampler", choices=["nutpie", "pymc"], help="only this sampler")
    parser.add_argument("--seeds", type=int, help="runs of each model")
    options = {name: value for name, value in vars(parser.parse_args()).items() if value}
    part = options.pop("part", None)
    if options and part not in ("gradients", "timing"):
        parser.error("--models, --sampler and --seeds are for gradients or timing alone")
    if not part:  # a process for each, so that none gains from what another loaded
        for each in PARTS:
            subprocess.run([sys.executable, "-m", "speed", each], check=True)
        return
    # Elsewhere, so that this process loads the kernels only when a user's would.
    subprocess.run([sys.executable, "-m", "chainstop", "compile"], check=True, capture_output=True)
    peers = ", ".join(f"{name} {version(name)}" for name in PEERS)
    print(f"{available_cores()} cores, Python {platform.python_version()}, {peers}")
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    import_module(f"speed.{part}").measure(**options)


if __name__ == "__main__":
    main()
