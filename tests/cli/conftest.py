import json
import os
import subprocess
import sys
from dataclasses import dataclass

import pytest
import xarray as xr
from chains import ar1

from chainstop.cli import main

PLUGIN = """
import os
import chainstop

print("importing")

def spread(stats):
    print("measuring")
    os.write(1, b"from compiled code")
    return stats.sd

@chainstop.hookimpl
def chainstop_criteria():
    return [chainstop.Criterion("maxSpreadSD", spread, below=2, description="100% of the sd")]
"""


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def refused(self, *words):
        assert (self.code, self.out) == (2, "")
        (line,) = self.err.splitlines()
        assert line.startswith("chainstop: error: ")
        assert all(word in line for word in words), line


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        return Result(main(arguments), *capsys.readouterr())

    return run


@pytest.fixture
def spawn():
    """Starts the command as a process of its own."""
    started = []

    def start(*arguments, env=None, python=(), **streams):
        process = subprocess.Popen(
            [sys.executable, *python, "-m", "chainstop", *map(str, arguments)],
            env={**os.environ, **(env or {})},
            text=True,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams},
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """netCDF files by name: good, short, apart and spoilt."""
    folder = tmp_path_factory.mktemp("runs")
    good = ar1(4, 3000, (7,), phi=-0.2, seed=1)
    apart, spoilt = good[:, :600].copy(), good[:, :600].copy()
    apart[2, :, 4] += 6
    spoilt[1, 77, 0] = float("nan")
    paths = {}
    for name, x in {"good": good, "short": good[:, :120], "apart": apart, "spoilt": spoilt}.items():
        posterior = xr.Dataset(
            {
                "mu": (("chain", "draw"), x[..., 0]),
                "theta": (("chain", "draw", "school"), x[..., 1:]),
            },
            {"school": ["a", "b", "c", "[bold]", "12:30", "é\x1b[2J"]},
        )
        paths[name] = folder / f"{name}.nc"
        posterior.to_netcdf(paths[name], group="posterior", engine="h5netcdf")
    return paths


@pytest.fixture
def plugin(tmp_path):
    path = tmp_path / "noisy.py"
    path.write_text(PLUGIN)
    yield path
    sys.modules.pop("noisy", None)
