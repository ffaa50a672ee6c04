"""Small work never waits for numba, and large work compiles the kernels once."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import chainstop
from chainstop.cli import main

PRELUDE = """
import sys
import numpy as np
import chainstop
from chainstop.stats import compiled

x = np.random.default_rng(0).standard_normal((4, 1000, 10))

def state():
    print("numba" in sys.modules, bool(compiled.kernels()))
"""


@pytest.fixture
def copy(tmp_path):
    """The package as it is just after installing, with nothing compiled."""
    unwanted = shutil.ignore_patterns("*.pyc.*", "*.tmp.*", "*.nbi", "*.nbc")
    shutil.copytree(Path(chainstop.__file__).parent, tmp_path / "chainstop", ignore=unwanted)
    return tmp_path


def run(folder, code, **variables):
    """Run `code` with the package in `folder`, and return its lines of output."""
    env = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    env |= {"XDG_CACHE_HOME": str(folder / "home"), **variables}
    command = [sys.executable, "-c", PRELUDE + code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_the_kernels_are_loaded_and_compiled_only_as_the_work_grows(copy):
    code = """
chainstop.check(x)
state()
before = chainstop.stats.summary(x)
for seconds in (1, 10):
    compiled.expect_work(seconds)
    state()
np.testing.assert_allclose([*chainstop.stats.summary(x).values()], [*before.values()], rtol=1e-8)
"""
    assert run(copy, code) == ["False False", "True False", "True True"]
    assert run(copy, "compiled.expect_work(1); state()") == ["True True"]


@pytest.mark.slow
def test_the_command_compiles_ahead(copy):
    code = "from chainstop.cli import main; sys.stderr = sys.stdout; print(main(['compile']))"
    assert run(copy, code) == ["The kernels are compiled.", "0"]
    assert list(copy.rglob("*.nbc"))


def test_the_command_says_why_it_compiles_nothing(monkeypatch, capsys):
    assert main(["compile", "--help"]) == 0
    assert "usage: chainstop compile" in capsys.readouterr().out
    assert main(["compile", "trace.nc"]) == 2
    assert "trace.nc" in capsys.readouterr().err
    monkeypatch.setenv("CHAINSTOP_DISABLE_NUMBA", "1")
    assert main(["compile"]) == 2
    assert "CHAINSTOP_DISABLE_NUMBA is set" in capsys.readouterr().err


@pytest.mark.slow
def test_numpy_does_the_work_where_there_is_nowhere_to_cache(copy):
    # A file in a folder's place stops even root.
    cache = copy / "chainstop/stats/__pycache__"
    shutil.rmtree(cache, ignore_errors=True)
    cache.touch()
    code = "compiled.expect_work(10); state(); print(chainstop.check(x).converged)"
    assert run(copy, code, XDG_CACHE_HOME=str(cache), HOME=str(cache)) == ["True False", "True"]
