import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

# JAX reads this once, in whichever test starts it, and NumPyro's parallel chains need two devices.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

# `nox -s libraries` has these, and fails if it finds no tests.
if not (find_spec("bambi") and find_spec("pymc_bart")):
    collect_ignore_glob = ["libraries/*"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """Real files that are not part of the repository. CI must have them."""
    default = Path(__file__).parents[2] / "shared" / "data"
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


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("order_last") is not None)
