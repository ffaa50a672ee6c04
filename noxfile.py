"""`nox` runs the tests and the linters, with the Python that runs it.

Python 3.11 installs PyMC 5 and ArviZ 0.x, and later ones install PyMC 6 and ArviZ 1.x.
CONTRIBUTING.md describes the other sessions.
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
# Many tests start a Python, which would otherwise compile all that it imports again.
KEEP_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
# Workers take the groups that conftest.py makes, in its order. Each needs a gigabyte or so.
IN_PARALLEL = ["-n", "auto", "--maxprocesses=6", "--dist=loadgroup", "--no-loadscope-reorder"]
# Naming a pre-release in a requirement allows them for that package alone.
UPSTREAM = ["pymc", "pytensor", "nutpie", "emcee", "arviz", "arviz-base", "arviz-stats"]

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
        *(f"--editable={project}" for project in projects),
        *nox.project.dependency_groups(PROJECT, *groups),
    )


def pytest(session: nox.Session, *arguments: str) -> None:
    session.run(
        "python", "-m", "pytest", *arguments, *session.posargs, env=ONE_THREAD | KEEP_BYTECODE
    )


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests of the package and its plugins. Arguments after -- go to pytest."""
    install(session, "all", "test", plugins=True)
    pytest(session, *IN_PARALLEL)


@nox.session
def quick(session: nox.Session) -> None:
    """Run the tests that need no long sampling."""
    install(session, "all", "test", plugins=True)
    pytest(session, *IN_PARALLEL, "-m", "not slow")


@nox.session(venv_backend="uv", reuse_venv=False)
def upstream(session: nox.Session) -> None:
    """Run the samplers' tests on their newest versions, which need Python 3.12 or later."""
    newest = [f"{name}>=0.dev0" for name in UPSTREAM]
    session.install(*newest, "--editable=.[all]", *nox.project.dependency_groups(PROJECT, "test"))
    session.run("uv", "pip", "show", *UPSTREAM, external=True)
    pytest(session, *IN_PARALLEL, "tests/samplers")


@nox.session(venv_backend="uv", reuse_venv=False)
def lowest(session: nox.Session) -> None:
    """Run some of the tests on the lowest declared versions, which need Python 3.11."""
    for extras, tests in LOWEST.items():
        session.install("--resolution=lowest-direct", f"--editable=.[{extras}]")
        session.install("hypothesis", "netcdf4", "pytest")
        pytest(session, *tests)


@nox.session
def libraries(session: nox.Session) -> None:
    """Test with Bambi, PyMC-BART and pymc-marketing, which need Python 3.12 or later."""
    install(session, "nutpie", "libraries")
    pytest(session, "tests/libraries")


@nox.session
def lint(session: nox.Session) -> None:
    """Run Ruff, mypy and the import contract."""
    session.install("--editable=.[plot]", *nox.project.dependency_groups(PROJECT, "lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy", "src", "plugins/chainstop-stan/src")
    session.run("lint-imports")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the site into build/site. Any warning fails it, such as one of a broken link."""
    install(session, "plot", "docs")
    strict = ["--fresh-env", "--fail-on-warning", "--conf-dir=docs", "--doctree-dir=build/doctrees"]
    session.run("sphinx-build", *strict, ".", "build/site", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Measure gradients and speed beside the peers. Run it on an idle machine."""
    install(session, "all", "test")
    session.run("python", "-m", "speed", *session.posargs, env={"PYTHONPATH": "benchmarks"})


@nox.session
def calibrate(session: nox.Session) -> None:
    """Measure how often each stopping rule is wrong."""
    install(session, "all")
    env = {"PYTHONPATH": "benchmarks", **ONE_THREAD}
    session.run("python", "-m", "calibration", *session.posargs, env=env)
