"""The shell in the guides does what they say, with real signals."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from events import HUNG, wait_until

import chainstop
from chainstop import readers, testing

ROOT = Path(__file__).parents[1]
REQUEUE = ROOT / "examples" / "requeue.sh"
#: The exit code of a process that Slurm's warning has ended.
WARNED = 128 + signal.SIGUSR1

pytestmark = pytest.mark.slow


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture(autouse=True)
def _cluster(tmp_path, monkeypatch):
    """An empty folder, and a `scontrol` that only notes how it was called."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> requeued\n')
    Path("scontrol").chmod(0o755)
    folders = [str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]
    monkeypatch.setenv("PATH", os.pathsep.join(folders))
    monkeypatch.setenv("SLURM_JOB_ID", "7")


@contextmanager
def shell(*arguments):
    """Run bash, and leave none of its processes behind."""
    with subprocess.Popen(["bash", *arguments], start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def exit_code(*arguments, warn_when=None):
    with shell(*arguments) as process:
        if warn_when:
            wait_until(lambda: process.poll() is not None or warn_when())
            assert process.poll() is None
            process.send_signal(signal.SIGUSR1)
        return process.wait(HUNG)


def stored_mu():
    try:
        return readers.load([Path("schools.ckpt")], readers.chainstop_readers()).posterior["mu"]
    except chainstop.ChainstopError:
        return np.empty((4, 0))


def test_the_guide_shows_the_script():
    assert blocks("slurm.md", "bash") == [REQUEUE.read_text()]


def test_a_job_that_is_requeued_and_then_killed_keeps_its_draws(capfd):
    # With this target and no cap, the job cannot end before its signal comes.
    unreachable, script = "0.001", Path("examples/long_job.py")
    before, after = script.read_text().split("chainstop.sample(")
    script.write_text(f"{before}chainstop.sample(10**9,{after}")
    job = REQUEUE, script, unreachable
    assert exit_code(*job, warn_when=lambda: stored_mu().size) == WARNED
    assert Path("requeued").read_text() == "requeue 7\n"
    assert "SIGUSR1" in capfd.readouterr().err
    requeued = stored_mu()

    killing, again = blocks("tutorial.md", "sh")
    # However long the job takes to start again, watch must not take it for dead.
    killing = killing.replace("chainstop watch", f"chainstop watch --idle={HUNG}")
    assert exit_code("-c", killing.replace("0.08", unreachable)) == 1
    killed = stored_mu()
    assert killed.shape[1] >= 500

    assert exit_code("-c", again.replace("0.08", "0.25")) == 0
    with xr.open_dataset("schools.nc", group="posterior") as posterior:
        for earlier in (requeued, killed):
            np.testing.assert_array_equal(posterior["mu"][:, : earlier.shape[1]], earlier)


@pytest.mark.parametrize("code", [0, 1])
def test_a_job_that_ends_by_itself_is_not_requeued(code):
    assert exit_code(REQUEUE, "-c", f"raise SystemExit({code})") == code
    assert not Path("requeued").exists()


@pytest.mark.parametrize(
    ("handler", "restarts", "code"),
    [("signal.SIG_DFL", "20", WARNED), ("lambda *_: exit(0)", "0", 0)],
    ids=["restarted too often", "finished just in time"],
)
def test_a_warned_job_is_not_always_requeued(handler, restarts, code, monkeypatch):
    monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
    program = f"import signal, time; signal.signal(signal.SIGUSR1, {handler})"
    program += "; open('ready', 'w')\nwhile True: time.sleep(0.01)"
    assert exit_code(REQUEUE, "-c", program, warn_when=Path("ready").exists) == code
    assert not Path("requeued").exists()


def test_the_gate_passes_a_healthy_run_and_fails_one_divergence():
    def save(name, divergences):
        x = testing.ar1(draws=2000, tau=1)
        groups = {"posterior": {"x": x}, "sample_stats": {"diverging": np.zeros(x.shape, bool)}}
        groups["sample_stats"]["diverging"][0, :divergences] = True
        for mode, (group, arrays) in zip("wa", groups.items(), strict=True):
            dataset = xr.Dataset({key: (("chain", "draw"), a) for key, a in arrays.items()})
            dataset.to_netcdf(f"results/{name}.nc", mode=mode, group=group, engine="h5netcdf")

    Path("results").mkdir()
    Path("pyproject.toml").write_text(*blocks("ci.md", "toml"))
    names = {}
    exec(*blocks("ci.md", "python"), names)
    save("fit", 0)
    assert exit_code("-c", *blocks("ci.md", "sh")) == 0
    names["test_the_fit_has_converged"]()

    save("other", 1)
    assert exit_code("-c", *blocks("ci.md", "sh")) == 1
    reports = json.loads(Path("reports.json").read_text())
    assert [report["converged"] for report in reports] == [True, False]
    Path("results/other.nc").replace("results/fit.nc")
    with pytest.raises(AssertionError, match="diverge"):
        names["test_the_fit_has_converged"]()
