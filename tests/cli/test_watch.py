import json
import signal
import subprocess
import sys
from pathlib import Path

import emcee
import numpy as np
import pytest
from chains import ar1
from events import HUNG

import chainstop
from chainstop.cli import watching
from chainstop.runs.schedule import CheckSchedule

QUICKLY = ("--interval", "0.02", "--json")
HEADER = "# stan_version_major = 2\n# method = sample\n# id = {}\nlp__,mu,sigma\n"
FOOTER = "# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n#                0.2 seconds (Total)\n# \n"

EMCEE_WRITER = """
import pathlib
import emcee
import numpy as np

np.random.seed(1)
sampler = emcee.EnsembleSampler(
    16, 2, lambda x: -0.5 * (x**2).sum(1), vectorize=True, moves=emcee.moves.DEMove(),
    backend=emcee.backends.HDFBackend("run.h5"),
)
for _ in sampler.sample(np.random.randn(16, 2), iterations=100_000):
    if pathlib.Path("enough").exists():
        break
"""


def stan_text(chain, x):
    rows = "".join(f"{-(a * a + b * b) / 2:.6g},{a:.6g},{b:.6g}\n" for a, b in x)
    return HEADER.format(chain + 1) + rows


def write_stan(x, footer=FOOTER, upto=None):
    paths = [Path(f"out_{chain + 1}.csv") for chain in range(len(x))]
    for chain, path in enumerate(paths):
        path.write_text((stan_text(chain, x[chain]) + footer)[:upto])
    return paths


@pytest.fixture
def between_looks(monkeypatch):
    """Runs one step of a writer each time that `watch` sleeps."""

    def script(*steps):
        pending, sleep = list(steps), watching.time.sleep

        class Clock:
            monotonic = watching.time.monotonic

            def sleep(seconds):
                pending.pop(0)() if pending else sleep(seconds)

        monkeypatch.setattr(watching, "time", Clock)
        return pending

    return script


def same_stop(watched, replayed):
    keys = ("status", "stopped_by", "chains", "draws", "burn")
    assert [watched[key] for key in keys] == [getattr(replayed, key) for key in keys]
    for name, criterion in replayed.criteria.items():
        assert watched["criteria"][name]["value"] == pytest.approx(criterion.value)


@pytest.mark.slow
def test_a_real_emcee_writer_is_followed_and_unharmed(cli):
    settings = {"criteria": "minBulkESS", "minBulkESS": 50, "min_draws": 0, "every": 20}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    with subprocess.Popen([sys.executable, "-c", EMCEE_WRITER], stderr=subprocess.PIPE) as writer:
        try:
            result = cli("watch", "run.h5", *flags, "--json", "--interval", "0.1", f"--idle={HUNG}")
            still_running = writer.poll() is None
        finally:
            Path("enough").touch()
        assert (writer.communicate()[1], writer.returncode) == (b"", 0)
    assert (result.code, still_running) == (0, True)
    same_stop(result.json, chainstop.replay("run.h5", **settings))


def test_cmdstan_chains_that_appear_late_and_grow_by_broken_lines(cli, between_looks):
    x = ar1(2, 6000, (2,), phi=-0.2)
    sizes = [0, 10, 70, *range(1001, 160_000, 4999)]
    pending = between_looks(*(lambda n=n: write_stan(x, upto=n) for n in sizes))
    result = cli("watch", "out_1.csv", "out_2.csv", *QUICKLY)
    assert result.code == 0
    assert pending, "it should exit before the run does"
    assert result.err.count("waiting for draws") == 1
    same_stop(result.json, chainstop.replay(write_stan(x)))


def test_a_checkpoint_that_appears_is_awaited_while_its_model_compiles(
    cli, between_looks, monkeypatch
):
    monkeypatch.setattr(watching, "_SETTLED", 0)

    def claim():
        Path("fit.ckpt").mkdir()
        Path("fit.ckpt/chainstop.lock").touch()

    def interrupt():
        raise KeyboardInterrupt

    between_looks(claim, lambda: None, interrupt)
    assert cli("watch", "fit.ckpt", *QUICKLY).code == 130


def test_a_finished_cmdstan_run_ends_the_watch(cli, between_looks):
    x = ar1(2, 230, (2,), phi=0.9)
    paths = write_stan(x[:, :100], footer="")
    between_looks(lambda: write_stan(x[:1]), lambda: write_stan(x))
    result = cli("watch", *paths, *QUICKLY)
    assert result.code == 1
    assert chainstop.Report.from_json(result.out).warnings == chainstop.replay(paths).warnings
    same_stop(result.json, chainstop.replay(paths))


def test_a_finished_emcee_run_ends_the_watch(cli, monkeypatch):
    monkeypatch.setattr(watching, "_AFTER_COMPLETE", 0.05)
    backend = emcee.backends.HDFBackend("run.h5")
    sampler = emcee.EnsembleSampler(6, 1, lambda x: -x @ x, backend=backend)
    sampler.run_mcmc(np.linspace(-1, 1, 6)[:, None], 12)
    result = cli("watch", "run.h5", *QUICKLY, "--burn", "0")
    assert (result.code, result.json["draws"]) == (1, 12)
    assert "did not change for 0.05 s" in result.json["warnings"][-1]


def test_a_writer_that_died(cli):
    paths = write_stan(ar1(2, 120, (2,)), footer="0.5,0.")
    result = cli("watch", *paths, *QUICKLY, "--idle", "0.05")
    assert (result.code, result.json["draws"]) == (1, 120)
    result = cli("watch", *paths, *QUICKLY, "--max-time", "0.1")
    assert (result.code, result.json["stopped_by"]) == (1, "time")


@pytest.mark.parametrize("length", [60, 100, 400])
def test_draws_of_an_overwritten_run_are_forgotten(cli, between_looks, length):
    paths = write_stan(ar1(2, 100, (2,), seed=1), footer="")
    between_looks(lambda: write_stan(ar1(2, length, (2,), seed=2)))
    result = cli("watch", *paths, *QUICKLY)
    assert "checking from the start" in result.err
    same_stop(result.json, chainstop.replay(paths))


def test_nothing_to_judge(cli, monkeypatch):
    monkeypatch.setattr(watching, "_SETTLED", 0.05)
    for limit in ("--max-time", "--idle"):
        cli("watch", "never.h5", *QUICKLY, limit, "0.05", "--no-progress").refused("never.h5")
    Path("photo.h5").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(200))
    cli("watch", "photo.h5", *QUICKLY).refused("photo.h5")
    cli("watch", *write_stan(ar1(1, 1, (2,))[:, :0]), *QUICKLY).refused("no draws")
    cli("watch", *write_stan(ar1(2, 9, (2,))), "--var-names", "nu").refused("'nu'")


def test_a_crash_in_the_checks_is_no_verdict(cli, monkeypatch):
    monkeypatch.setattr(CheckSchedule, "advance", lambda *args, **kwargs: 1 / 0)
    result = cli("watch", *write_stan(ar1(2, 100, (2,)), footer=""), *QUICKLY)
    assert (result.code, result.out) == (2, "")
    assert "ZeroDivisionError" in result.err


@pytest.mark.slow
def test_ctrl_c_gives_the_report_so_far(spawn):
    paths = write_stan(ar1(2, 50, (2,)), footer="")
    process = spawn("watch", *paths, "--progress", *QUICKLY, f"--idle={HUNG}")
    assert "minAfactor" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, json.loads(out)["stopped_by"]) == (130, "interrupt")
    assert "Traceback" not in err


def test_a_slow_sampler_is_given_longer_but_its_warm_up_earns_nothing(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic():
            return Clock.now

    monkeypatch.setattr(watching, "time", Clock)
    files, path = watching.Growth(), Path("out.csv")
    for pause, has_draws, patience in [(9000, False, 60), (2, True, 60), (40, True, 400)]:
        files.changed([path], has_draws=has_draws)
        Clock.now += pause
        assert not files.changed([path], has_draws=has_draws)
        path.write_text("x" * pause)
        assert files.changed([path], has_draws=has_draws)
        assert files.patience() == patience
