"""What only a real process shows: descriptors, signals, terminals and imports."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

pytestmark = pytest.mark.slow

SLOW = """
import pathlib, sys, time
import chainstop

@chainstop.hookimpl
def chainstop_on_finish(report):
    print("at work", file=sys.stderr, flush=True)
    while not pathlib.Path("go").exists():
        time.sleep(0.05)
"""


def imported(importtime):
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in importtime.splitlines()}


def test_the_script_is_installed_and_starts_without_any_format_library():
    command = [Path(sys.executable).with_name("chainstop"), "--version"]
    env = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=env)
    assert done.stdout == f"chainstop {version('chainstop')}\n"
    assert imported(done.stderr) & {"numpy", "h5py", "zarr"} == {"numpy"}


def test_json_stands_alone_and_check_imports_nothing_heavy(spawn, saved, plugin):
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((4, 3000), bool))})
    shutil.copy(saved["good"], "a.nc")
    stats.to_netcdf("a.nc", "a", group="sample_stats", engine="h5netcdf")
    process = spawn("check", "a.nc", "--json", "--plugins", plugin, python=["-X", "importtime"])
    out, err = process.communicate()
    assert (json.loads(out)["converged"], process.returncode) == (True, 0)
    assert "from compiled code" in err
    heavy = {"arviz", "dask", "matplotlib", "pandas", "pymc", "rich", "xarray"}
    assert imported(err) & {"h5py", *heavy} == {"h5py"}


def test_a_closed_pipe_keeps_the_verdict(spawn, saved):
    reader, writer = os.pipe()
    os.close(reader)
    process = spawn("check", saved["good"], stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 0)


def test_ctrl_c(spawn, saved):
    Path("slow.py").write_text(SLOW)
    process = spawn("check", saved["good"], "--plugins", "slow.py")
    assert process.stderr.readline() == "at work\n"
    process.send_signal(signal.SIGINT)
    assert (*process.communicate(), process.returncode) == ("", "chainstop: interrupted\n", 130)


def test_long_work_shows_a_bar_at_a_terminal(spawn, saved):
    Path("slow.py").write_text(SLOW)
    ours, theirs = pty.openpty()
    flags = ("--plugins", "slow.py", "--json")
    process = spawn("replay", saved["good"], *flags, stderr=theirs, env={"TERM": "xterm"})
    os.close(theirs)
    seen = b""
    with open(ours, "rb", buffering=0) as screen:  # noqa: PTH123
        while b"replaying good.nc" not in seen or b"%" not in seen:
            seen += screen.read(1000)
        Path("go").touch()
        with suppress(OSError):  # how a terminal reports that the other side has closed
            while chunk := screen.read(1000):
                seen += chunk
    assert json.loads(process.communicate()[0])["converged"]
    assert seen.rfind(b"\x1b[?25h") > seen.rfind(b"\x1b[?25l"), "the cursor is left hidden"
