"""The two programs, compiled once and kept in pytest's cache.

CmdStan is the one in the conda environment that ``CHAINSTOP_TEST_CMDSTAN`` names, or else the one
that CmdStanPy finds. That environment is active only for `make`, since PyTensor compiles too.
"""

import os
import shutil
import subprocess
from pathlib import Path

import cmdstanpy
import pytest

PLUGIN = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def cmdstan():
    """CmdStan's folder, and the words that run a command in its environment."""
    if prefix := os.environ.get("CHAINSTOP_TEST_CMDSTAN"):
        return Path(prefix, "bin", "cmdstan"), ["micromamba", "run", "--prefix", prefix]
    try:
        return Path(cmdstanpy.cmdstan_path()), []
    except ValueError:
        if os.environ.get("CI"):
            pytest.fail("CI needs CmdStan")
        pytest.skip("no CmdStan")


@pytest.fixture(autouse=True)
def _cmdstanpy_finds_cmdstan(cmdstan, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(cmdstan[0]))


@pytest.fixture(scope="session")
def compiled(cmdstan, request):
    folder, activated = cmdstan

    def build(source):
        copy = request.config.cache.mkdir("stan") / source.name
        if not copy.exists() or copy.read_text() != source.read_text():
            shutil.copy(source, copy)
        program = copy.with_suffix("")
        subprocess.run([*activated, "make", "-C", folder, "O=1", program], check=True)
        return cmdstanpy.CmdStanModel(exe_file=program)

    return build


@pytest.fixture(scope="session")
def schools(compiled):
    return compiled(PLUGIN / "examples" / "eight_schools.stan")


@pytest.fixture(scope="session")
def assorted(compiled):
    return compiled(PLUGIN / "tests" / "assorted.stan")
