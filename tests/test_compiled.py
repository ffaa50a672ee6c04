"""Nothing waits for numba to compile, and no kernel outlives its source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import chainstop

PRELUDE = """
import sys
import numpy as np
import chainstop
from chainstop.stats import compiled

large = np.random.default_rng(0).standard_normal((4, 1000, 130))
"""


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """The package as it is just after installing, with nothing compiled."""
    folder = tmp_path_factory.mktemp("installed")
    source = Path(chainstop.__file__).parent
    shutil.copytree(source, folder / "chainstop", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def run(folder, code):
    """Run `code` as if `folder` were the whole installation."""
    env = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    program = f"{PRELUDE}\nsys.prefix = {str(folder)!r}\n{code}"
    done = subprocess.run(
        [sys.executable, "-W", "error::ResourceWarning", "-c", program],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_small_work_starts_neither_numba_nor_a_compiler(copy):
    code = """
chainstop.check(large[..., :10])
print("numba" in sys.modules, compiled._compiler._process)
"""
    assert run(copy, code) == ["False", "None"]


def test_a_first_run_uses_numpy_until_the_kernels_are_ready_and_an_upgrade_discards_them(copy):
    first_run = """
before = chainstop.stats.summary(large)
print(compiled.kernels("ranks"))
second = compiled.Compiler()
second.start()
print(second._process)
print(compiled._compiler._process.wait())
after = chainstop.stats.summary(large)
print(bool(compiled.kernels("ranks")))
np.testing.assert_allclose(list(after.values()), list(before.values()), rtol=1e-8)
"""
    assert run(copy, first_run) == ["None", "None", "0", "True"]
    later_run = """
sys.executable = "/no/such/python"
chainstop.stats.summary(large)
print(bool(compiled.kernels("ranks")))
"""
    assert run(copy, later_run) == ["True"]
    with (copy / "chainstop/stats/compiled/scores.py").open("a") as part:
        part.write("# A new release.\n")
    assert run(copy, later_run) == ["False"]
