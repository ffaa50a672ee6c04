"""Nothing waits for numba to compile, no compiler outlives its program, no kernel its source."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import chainstop
from chainstop.cli import main

PRELUDE = """
import os, sys, time
import numpy as np
import chainstop
from chainstop.stats import compiled

large = np.random.default_rng(0).standard_normal((4, 1000, 130))
compiler = compiled._compiler
"""
LARGE_RUN = """
chainstop.stats.summary(large)
print("numba" in sys.modules, bool(compiler._process), bool(compiled.kernels("ranks")))
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def copy(tmp_path):
    """The package as it is just after installing, with nothing compiled."""
    source = Path(chainstop.__file__).parent
    unwanted = shutil.ignore_patterns("*.nbi", "*.nbc", "*.unfinished")
    shutil.copytree(source, tmp_path / "chainstop", ignore=unwanted)
    return tmp_path


def start(folder, code, **variables):
    """Start `code` with the package in `folder`."""
    env = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    return subprocess.Popen(
        [sys.executable, "-W", "error::ResourceWarning", "-c", PRELUDE + code],
        cwd=folder,
        env={**env, "XDG_CACHE_HOME": str(folder / "home"), **variables},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(folder, code, **variables):
    with start(folder, code, **variables) as program:
        out, err = program.communicate()
    assert (program.returncode, err) == (0, "")
    return out.split()


def notes(folder):
    return sorted(folder.rglob("*.unfinished"))


def running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    return False


def test_small_work_starts_neither_numba_nor_a_compiler(copy):
    code = """
chainstop.check(large[..., :10])
print("numba" in sys.modules, compiler._process)
"""
    assert run(copy, code) == ["False", "None"]


def test_a_first_run_uses_numpy_until_the_kernels_are_ready_and_an_upgrade_discards_them(copy):
    first_run = """
before = chainstop.stats.summary(large)
print(compiled.kernels("ranks"))
if hasattr(os, "fork"):  # a worker that ends, even by way of atexit, leaves the compiler alone
    sys.stdout.flush()
    if not (worker := os.fork()):
        sys.exit()
    os.waitpid(worker, 0)
print(compiler._process.wait())
after = chainstop.stats.summary(large)
print(bool(compiled.kernels("ranks")))
np.testing.assert_allclose(list(after.values()), list(before.values()), rtol=1e-8)
"""
    assert run(copy, first_run, PYTHONWARNINGS="ignore") == ["None", "0", "True"]
    assert not notes(copy)
    assert run(copy, LARGE_RUN) == ["True", "False", "True"]
    with (copy / "chainstop/stats/compiled/scores.py").open("a") as part:
        part.write("# A new release.\n")
    assert run(copy, LARGE_RUN) == ["True", "True", "False"]


@on_linux
@pytest.mark.parametrize("ending", ["sys.exit()", "os._exit(0)", "os.kill(os.getpid(), 9)"])
def test_the_compiler_locks_nothing_and_ends_with_the_program_though_a_worker_lives(copy, ending):
    code = f"""
compiled.kernels("ranks", worth_loading=True)
if not (worker := os.fork()):
    time.sleep(600)
print(compiler._process.pid, worker, flush=True)
input()
{ending}
"""
    with start(copy, code) as program:
        compiler, worker = map(int, program.stdout.readline().split())
        try:
            assert running(compiler)
            for pid in (program.pid, compiler):
                for descriptor in Path(f"/proc/{pid}/fdinfo").iterdir():
                    with suppress(FileNotFoundError):
                        assert "lock:" not in descriptor.read_text()
            print(file=program.stdin, flush=True)
            program.wait()
            assert ending != "sys.exit()" or not running(compiler)
            while running(compiler):
                time.sleep(0.01)
        finally:
            os.kill(worker, signal.SIGKILL)
    assert notes(copy), "it went on to the end"
    assert not list(copy.rglob("*.nbc"))


def test_short_runs_stop_paying_for_attempts_and_a_longer_one_tries_again(copy):
    assert run(copy, LARGE_RUN) == ["True", "True", "False"]
    after = "compiler._wanted_since = time.monotonic() - {}\nlarge = large[:1, :5]\n"
    wanting = "compiled.kernels('ranks', worth_loading=True)" + LARGE_RUN
    assert run(copy, wanting) == ["False", "False", "False"]
    assert run(copy, after.format(5) + wanting) == ["False", "True", "False"]
    assert run(copy, after.format(5) + wanting) == ["False", "False", "False"]
    assert len(notes(copy)) == 2


def test_of_workers_that_start_at_once_one_compiles(copy):
    code = """
workers = [compiled.background.Compiler() for _ in range(3)]
for worker in workers:
    worker.start(0)
print(sum(bool(worker._process) for worker in workers))
"""
    assert run(copy, code) == ["1"]


COMMAND = """
from chainstop.cli import main
sys.stderr = sys.stdout
print(main(["compile"]))
"""


def test_the_command_compiles_ahead_whatever_was_cut_short(copy):
    run(copy, LARGE_RUN)
    assert notes(copy)
    assert run(copy, COMMAND) == ["The", "kernels", "are", "compiled.", "0"]
    assert not notes(copy)
    assert run(copy, LARGE_RUN) == ["True", "False", "True"]


def test_the_command_says_why_it_compiles_nothing(monkeypatch, capsys):
    assert main(["compile", "--help"]) == 0
    assert "usage: chainstop compile" in capsys.readouterr().out
    assert main(["compile", "trace.nc"]) == 2
    assert "trace.nc" in capsys.readouterr().err
    monkeypatch.setenv("CHAINSTOP_DISABLE_NUMBA", "1")
    assert main(["compile"]) == 2
    assert "CHAINSTOP_DISABLE_NUMBA is set" in capsys.readouterr().err


def test_an_installation_that_cannot_be_written_to(copy):
    # A file in a folder's place stops even root.
    cache = copy / "chainstop/stats/compiled/__pycache__"
    shutil.rmtree(cache, ignore_errors=True)
    cache.touch()
    assert run(copy, LARGE_RUN, XDG_CACHE_HOME=str(cache), HOME=str(cache))[1:] == ["False"] * 2
    assert run(copy, LARGE_RUN, XDG_CACHE_HOME=str(copy / "home")) == ["True", "True", "False"]
    assert [note.parent for note in notes(copy)] == [copy / "home" / "numba"]
