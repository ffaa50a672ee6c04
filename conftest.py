"""What the tests of the package and of its plugins share."""

import os
import shutil
import signal
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import pytest
from events import Clock
from hypothesis import settings

ROOT = Path(__file__).parent
#: Every test in these is marked `slow`. Elsewhere, mark a test that takes over two seconds.
SLOW = (
    "plugins/chainstop-stan/",
    "tests/libraries/",
    "tests/samplers/",
    "tests/test_calibration.py",
    "tests/test_gibbs_examples.py",
    "tests/test_install.py",
)

# PyMC 5 compiles C under one lock, so there each parallel worker gets a folder of its own.
worker = os.environ.get("PYTEST_XDIST_WORKER")
if worker and sys.version_info < (3, 12):
    flags = f"base_compiledir={Path.home() / '.pytensor' / worker}"
    os.environ["PYTENSOR_FLAGS"] = f"{flags},{os.environ.get('PYTENSOR_FLAGS', '')}"

# JAX reads this once, in whichever test starts it, and NumPyro's parallel chains need two devices.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

# `nox -s libraries` has these, and fails if it finds no tests.
if not (find_spec("bambi") and find_spec("pymc_bart")):
    collect_ignore_glob = ["tests/libraries/*"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _signals_are_heard():
    """A shell starts a background job with SIGINT ignored, and nohup ignores SIGHUP too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture
def clock(monkeypatch):
    """The clock of ``max_time`` and of the live status, for the test to stop or put forward."""
    made = Clock()
    monkeypatch.setattr(time, "monotonic", made)
    return made


@pytest.fixture(scope="session")
def data_dir():
    """Real files that are not part of the repository. CI must have them."""
    default = ROOT.parent / "shared" / "data"
    path = Path(os.environ.get("CHAINSTOP_TEST_DATA", default))
    if not path.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the test data at {path}")
        pytest.skip(f"no test data at {path}")
    return path


@pytest.fixture(scope="session")
def program():
    """The path of the first of some system programs that is installed. CI must have one."""

    def find(*names):
        found = next(filter(None, map(shutil.which, names)), None)
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no {names[0]} on PATH")
        return found

    return find


@pytest.hookimpl(tryfirst=True)  # before -m and pytest-xdist read the marks
def pytest_collection_modifyitems(items):
    """Run slow tests first, so that workers end together, and those that start threads last.

    A file's tests go to one worker, where they share its models and runs.
    """
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker("slow")
        if worker:
            last = "-last" if item.get_closest_marker("order_last") else ""
            item.add_marker(
                pytest.mark.xdist_group(f"{item.path.parent.name}/{item.path.stem}{last}")
            )
    items.sort(
        key=lambda item: (
            item.get_closest_marker("order_last") is not None,
            not item.nodeid.startswith(SLOW),
        )
    )
