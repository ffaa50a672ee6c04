"""The wheels, installed outside the checkout with a single extra."""

import json
import os
import re
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest

pytestmark = pytest.mark.install

ROOT = Path(__file__).parents[1]
PLUGINS = ["chainstop-coda", "chainstop-example", "chainstop-multivariate"]
UV = [sys.executable, "-m", "uv", "--quiet"]

FIT = """
import json, sys
from importlib.util import find_spec

import emcee
import numpy as np

import chainstop

sampler = emcee.EnsembleSampler(16, 2, lambda x: -0.5 * ((x - 3) ** 2).sum(1), vectorize=True)
sampler.random_state = np.random.RandomState(0).get_state()
start = np.random.default_rng(0).standard_normal((16, 2))
run = chainstop.run_emcee(sampler, start, parameter_names=["a", "b"], maxSpreadRatio=2)
run.idata.to_netcdf("fit.nc")

missing = {}
for extra, call in {
    "nutpie": lambda: chainstop.run_nutpie(None),
    "numpyro": lambda: chainstop.run_numpyro(None, 0),
    "zeus": lambda: chainstop.run_zeus(None, start),
}.items():
    try:
        call()
    except chainstop.ChainstopError as error:
        missing[extra] = str(error)

json.dump(
    {
        "report": json.loads(run.report.to_json()),
        "mean": float(run.idata.posterior["a"].mean()),
        "file": chainstop.__file__,
        "samplers": [name for name in ("pymc", "pytensor", "nutpie", "jax") if find_spec(name)],
        "missing": missing,
    },
    sys.stdout,
)
"""


def run(*command, cwd):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name not in {"PYTHONPATH", "VIRTUAL_ENV", "CHAINSTOP_DISABLE_PLUGINS"}
    }
    done = subprocess.run(
        command, cwd=cwd, env=inherited, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@dataclass
class Environment:
    folder: Path

    def program(self, name):
        return self.folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / name

    def run(self, name, *arguments, cwd=None):
        return run(self.program(name), *arguments, cwd=cwd or self.folder)

    def install(self, *arguments, cwd=None):
        run(*UV, "pip", "install", "-p", self.folder / "venv", *arguments, cwd=cwd or self.folder)


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """Each is built from its source archive, so a file missing from either shows."""
    folder = tmp_path_factory.mktemp("dist")
    for project in [ROOT, *(ROOT / "plugins" / name for name in [*PLUGINS, "chainstop-stan"])]:
        run(*UV, "build", "-p", sys.executable, "--out-dir", folder, project, cwd=folder)
    return {path.name.split("-")[0]: path for path in folder.glob("*.whl")}


@pytest.fixture(scope="module")
def environment(wheels, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("user"))
    run(*UV, "venv", "-p", sys.executable, "venv", cwd=environment.folder)
    environment.install(
        *(f"{path}[emcee]" if name == "chainstop" else path for name, path in wheels.items())
    )
    return environment


@pytest.fixture(scope="module")
def fit(environment):
    return json.loads(environment.run("python", "-c", FIT))


def test_each_wheel_holds_its_own_package_and_nothing_else(wheels):
    assert len(wheels) == 5
    for name, path in wheels.items():
        with zipfile.ZipFile(path) as wheel:
            files = {file for file in wheel.namelist() if ".dist-info/" not in file}
        assert {Path(file).parts[0].removesuffix(".py") for file in files} == {name}
        if name == "chainstop":
            source = ROOT / "src"
            assert files == {
                file.relative_to(source).as_posix()
                for file in (source / name).rglob("*")
                if file.is_file() and "__pycache__" not in file.parts
            }


def test_run_emcee_needs_no_pymc(environment, fit):
    assert Path(fit["file"]).is_relative_to(environment.folder)
    assert fit["samplers"] == []
    assert (fit["report"]["converged"], fit["report"]["stopped_by"]) == (True, "criteria")
    assert fit["mean"] == pytest.approx(3, abs=0.15)
    assert sorted(fit["report"]["plugins"]) == ["chainstop", *PLUGINS]
    assert fit["report"]["criteria"]["maxSpreadRatio"]["passed"]


@pytest.mark.parametrize("extra", ["nutpie", "numpyro", "zeus"])
def test_a_missing_extra_gives_the_install_command(fit, extra):
    assert re.search(rf"pip install .*\[{extra}\]", fit["missing"][extra])


def test_the_command_judges_the_saved_run_with_each_plugin(environment, fit):
    limits = {"min-spectral-ess": 100, "max-rminus1": 0.1, "max-spread-ratio": 2}
    flags = [f"--{name}={limit}" for name, limit in limits.items()]
    report = json.loads(environment.run("chainstop", "check", "fit.nc", "--json", *flags))
    assert (report["converged"], report["draws"]) == (True, fit["report"]["draws"])
    for name in ("minSpectralESS", "maxRminus1", "maxSpreadRatio"):
        assert report["criteria"][name]["value"] > 0


def test_the_stan_command_is_installed(environment):
    assert "--output-dir" in environment.run("chainstop-stan", "--help")


def test_the_readmes_main_job_needs_only_its_extra(wheels, tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    extra, script = re.search(r'pip install "\.(\S+)" && python (\S+)', readme).groups()
    environment = Environment(tmp_path)
    run(*UV, "venv", "-p", sys.executable, "venv", cwd=tmp_path)
    environment.install(f"{wheels['chainstop']}{extra}")
    assert "Converged (4 chains" in environment.run("python", ROOT / script)


def test_the_tutorial_from_an_empty_folder(environment, tmp_path):
    text = (ROOT / "docs" / "plugins.md").read_text()
    (tmp_path / "tests").mkdir()
    for file in ("chainstop_example.py", "pyproject.toml", "tests/test_spread_ratio.py"):
        (tmp_path / file).write_text(re.search(rf"`{file}`.*?```\w+\n(.*?)```", text, re.DOTALL)[1])
    output = ""
    for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
        program, *arguments = line.split()
        if program == "pip":
            environment.install(*arguments[1:], cwd=tmp_path)
        else:
            output += environment.run(program, *arguments, cwd=tmp_path)
    assert "3 passed" in output
    found = environment.run(
        "python", "-c", "import importlib.util as u; print(u.find_spec('chainstop_example').origin)"
    )
    assert Path(found.strip()).parent == tmp_path
