"""`nox` runs the tests and the linters, with the Python that runs it.

Python 3.11 installs PyMC 5 and ArviZ 0.x, and later ones install PyMC 6 and ArviZ 1.x.
CI also runs `nox -s lowest` on Python 3.11, and `nox -s libraries` on 3.12.
"""

import sys
from pathlib import Path

import nox

nox.options.sessions = ["tests", "lint"]
nox.options.default_venv_backend = "uv|venv"
nox.options.envdir = f".nox/python{sys.version_info.major}.{sys.version_info.minor}"
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
PLUGINS = sorted(path.parent for path in Path("plugins").glob("*/pyproject.toml"))
# On small arrays, BLAS threads only get in the way of samplers and of each other.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


# The extras to add at each stage, and the tests that then use them. The second stage waits, since
# nutpie and Zarr raise the floors of ArviZ and xarray.
LOWEST = {
    "pymc,emcee": [
        "tests/samplers/ensembles/test_emcee_resume.py",
        "tests/readers/binary/test_inference_data.py::test_same_as_xarray",
        "tests/samplers/pymc/test_attach.py",
        "tests/samplers/pymc/test_completion.py",
        "tests/samplers/test_manual.py",
        "tests/plots/test_plots.py::test_tau_against_n",
        "tests/stats/test_stats.py",
        "-k not zarr",
    ],
    "all": [
        "tests/cli/test_cluster.py",
        "tests/samplers/ensembles/test_zeus.py::test_the_cap_warns_once",
        "tests/readers/test_frames.py",
        "tests/readers/binary/test_inference_data.py::test_same_as_xarray",
        "tests/samplers/numpyro/test_run.py::test_a_bare_kernel_gets_four_chains",
        "tests/samplers/nutpie/test_run.py::test_ctrl_c",
    ],
}


def install(session: nox.Session, extras: str, *groups: str, plugins: bool = False) -> None:
    projects = [f".[{extras}]", *(map(str, PLUGINS) if plugins else ())]
    session.install(
        *(["--compile-bytecode"] if session.venv_backend == "uv" else []),
        *(f"--editable={project}" for project in projects),
        *nox.project.dependency_groups(PROJECT, *groups),
    )


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests of the package and its plugins. Arguments after -- go to pytest."""
    install(session, "all", "test", plugins=True)
    session.run("python", "-m", "pytest", *session.posargs, env=ONE_THREAD)


@nox.session(venv_backend="uv", reuse_venv=False)
def lowest(session: nox.Session) -> None:
    """Run some of the tests on the lowest declared versions, which need Python 3.11."""
    for extras, tests in LOWEST.items():
        session.install("--resolution=lowest-direct", f"--editable=.[{extras}]")
        session.install("hypothesis", "netcdf4", "pytest")
        session.run("python", "-m", "pytest", *tests, *session.posargs, env=ONE_THREAD)


@nox.session
def libraries(session: nox.Session) -> None:
    """Test with Bambi and PyMC-BART, which need Python 3.12 or later."""
    install(session, "nutpie", "libraries")
    session.run("python", "-m", "pytest", "tests/libraries", *session.posargs, env=ONE_THREAD)


@nox.session
def lint(session: nox.Session) -> None:
    """Run Ruff, mypy and the import contract."""
    session.install("--editable=.[plot]", *nox.project.dependency_groups(PROJECT, "lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")
    session.run("lint-imports")


@nox.session
def bench(session: nox.Session) -> None:
    """Measure speed and memory beside the peers. Run it on an idle machine."""
    install(session, "all", "test")
    session.run("python", "-m", "speed", *session.posargs, env={"PYTHONPATH": "benchmarks"})


@nox.session
def calibrate(session: nox.Session) -> None:
    """Measure how often each stopping rule is wrong."""
    install(session, "all")
    env = {"PYTHONPATH": "benchmarks", **ONE_THREAD}
    session.run("python", "-m", "calibration", *session.posargs, env=env)
