"""The plugin with the real CmdStan. CmdStanPy, stansummary and posteriordb are the oracles."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import pandas as pd
import pytest
from chainstop_stan import StanError, sample
from chainstop_stan._command import main
from events import wait_until

import chainstop
from chainstop import ChainstopError, ConvergenceWarning

PLUGIN = Path(__file__).parents[1]
SCHOOLS = {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
ASSORTED = {"centre": 0, "risk": 0, "directions": 0}
COMMAND = "from chainstop_stan._command import main; raise SystemExit(main())"
#: A run with these cannot converge, and its cap is far away.
ENDLESS = {"minBulkESS": 1e9, "max_draws": 10**7}

pytestmark = [
    pytest.mark.filterwarnings("ignore:from_csv is deprecated"),
    pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning"),
]


def rows(path):
    lines = Path(path).read_text().splitlines(keepends=True)
    return [line for line in lines if line[0] != "#" and line.endswith("\n")][1:]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def processes_of(folder):
    """The live processes whose command line names an output file in `folder`."""
    listed = subprocess.run(["ps", "-eww", "-o", "pid=,args="], capture_output=True, check=True)
    lines = listed.stdout.decode(errors="replace").splitlines()
    return [int(line.split()[0]) for line in lines if f"file={folder}/" in line]


def assert_files_hold(folder, run, name="mu"):
    """The folder is a finished run of exactly the kept draws, and no chain is still running."""
    fit = cmdstanpy.from_csv(folder)
    values = run.idata.posterior[name].values
    assert (fit.chains, fit.num_draws_sampling) == (run.report.chains, run.report.draws)
    assert np.array_equal(fit.stan_variable(name), values.reshape(-1, *values.shape[2:]))
    assert not list(folder.glob(".*"))
    assert not processes_of(folder)
    return fit


def wrapped(model, folder, script):
    """A program that runs some lines of shell, and then the model."""
    path = folder / "wrapped"
    path.write_text(f'#!/bin/bash\n{script}\nexec "{model.exe_file}" "$@"\n')
    path.chmod(0o755)
    return path


@pytest.fixture(scope="module")
def stopped(schools, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    return folder, sample(schools, data=SCHOOLS, chains=4, seed=1, output_dir=folder)


@pytest.fixture
def copy(stopped, tmp_path):
    return shutil.copytree(stopped[0], tmp_path / "copy")


class TestAStoppedRun:
    def test_it_has_the_draws_of_cmdstanpy_and_stops_where_replay_does(self, schools, stopped):
        run = stopped[1]
        assert (run.report.status, run.report.stopped_by) == ("converged", "criteria")
        assert run.report.draws <= 3000
        fit = schools.sample(SCHOOLS, seed=1, iter_sampling=3000, show_progress=False)
        theta = fit.stan_variable("theta").reshape(4, 3000, 8)
        assert np.array_equal(run.idata.posterior["theta"], theta[:, : run.report.draws])
        assert chainstop.replay(fit.csv_files).draws == run.report.draws

    def test_every_reader_agrees(self, stopped, cmdstan, tmp_path):
        folder, run = stopped
        fit = assert_files_hold(folder, run)
        assert np.allclose(fit.step_size, run.idata.sample_stats["step_size"][:, 0])
        assert fit.divergences.sum() == run.idata.sample_stats["diverging"].sum()
        command = [cmdstan[0] / "bin" / "stansummary", "-s", "8", "-c", tmp_path / "summary.csv"]
        done = subprocess.run([*command, *fit.csv_files], capture_output=True, check=True)
        assert not re.search(rb"(?i)warning|error", done.stdout + done.stderr)
        summary = pd.read_csv(tmp_path / "summary.csv", comment="#", index_col=0)
        tau = run.idata.posterior["tau"].values
        assert summary.loc["tau", "Mean"] == pytest.approx(tau.mean())
        assert summary.loc["tau", "R_hat"] == pytest.approx(chainstop.stats.rhat(tau), abs=1e-4)
        run.idata.to_netcdf(tmp_path / "run.nc")
        assert chainstop.Report.from_idata(az.from_netcdf(tmp_path / "run.nc")) == run.report
        for saved in (folder, run.idata):
            report = chainstop.check(saved)
            assert (report.converged, report.draws) == (True, run.report.draws)
            assert report.warnings == run.report.warnings
            assert list(report.parameters.index) == list(run.report.parameters.index)

    def test_the_answer_is_that_of_posteriordb(self, stopped, data_dir):
        text = (data_dir / "models" / "eight_schools-eight_schools_noncentered.json").read_text()
        posterior = stopped[1].idata.posterior
        for label, truth in json.loads(text)["reference"].items():
            name, *index = re.findall(r"\w+", label)
            x = (
                posterior[name]
                .sel(dict(zip(["theta_dim_0"], map(int, index), strict=False)))
                .values
            )
            error = np.hypot(chainstop.stats.mcse_mean(x), truth["mcse_mean"])
            assert abs(x.mean() - truth["mean"]) < 4 * error
            assert x.std() == pytest.approx(truth["sd"], rel=0.15)

    def test_the_stop_is_the_same_when_chains_take_turns(self, schools, stopped):
        run = sample(schools, SCHOOLS, seed=1, parallel_chains=1)
        assert run.idata.posterior["mu"].equals(stopped[1].idata.posterior["mu"])

    def test_its_folder_is_not_overwritten(self, schools, copy):
        before = contents(copy)
        with pytest.raises(ChainstopError, match="already holds draws"):
            sample(schools, SCHOOLS, output_dir=copy, chains=6)
        assert contents(copy) == before


def test_shapes_are_stans(assorted, tmp_path):
    run = sample(assorted, ASSORTED, seed=2, iter_warmup=200, chains=2, output_dir=tmp_path)
    assert run.report.converged
    assert_files_hold(tmp_path, run, "grid")
    means = run.idata.posterior["grid"].mean(["chain", "draw"])
    assert np.allclose(means, [[11, 12, 13], [21, 22, 23]], atol=0.2)
    assert run.idata.posterior["point"].sel(point_dim_0="imag").mean() == pytest.approx(-3, abs=0.2)
    checked = chainstop.check(tmp_path)
    assert checked.converged
    assert list(checked.parameters.index) == list(run.report.parameters.index)


@pytest.mark.parametrize(
    "arguments",
    [
        {"thin": 3, "save_warmup": True, "iter_warmup": 100, "adapt_delta": 0.9, "sig_figs": 12},
        {"metric": "dense_e", "max_treedepth": 3, "chain_ids": [7, 3], "inits": 0.5},
        {"seed": [4, 5], "inits": [{"mu": 50}, {"tau": 0.1}], "step_size": [0.1, 0.2]},
        {"adapt_engaged": False, "iter_warmup": 0, "step_size": 0.3, "inv_metric": np.eye(10)},
        {"adapt_init_phase": 20, "adapt_metric_window": 30, "adapt_step_size": 40, "refresh": 7},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_the_arguments_mean_what_they_do_in_cmdstanpy(schools, arguments, tmp_path):
    arguments = {"chains": 2, "seed": 3, "iter_sampling": 60, "show_progress": False} | arguments
    run = sample(schools, SCHOOLS, output_dir=tmp_path, **arguments)
    fit = schools.sample(SCHOOLS, **arguments)
    assert run.report.stopped_by == "cap"
    assert cmdstanpy.from_csv(tmp_path).num_draws_sampling == fit.num_draws_sampling
    mu = fit.draws(inc_warmup=fit.config.method_config.save_warmup)[:, :, 7].T
    groups = ["warmup_posterior"] * ("save_warmup" in arguments) + ["posterior"]
    assert np.array_equal(np.hstack([run.idata[group]["mu"] for group in groups]), mu)
    deepest = np.equal(fit.draws()[:, :, 3].T, arguments.get("max_treedepth", 10))
    assert np.array_equal(run.idata.sample_stats["reached_max_treedepth"], deepest)


@pytest.mark.parametrize("save_warmup", [False, True])
def test_burned_draws_become_warm_up(schools, save_warmup, tmp_path):
    arguments = {"iter_warmup": 101, "thin": 2, "save_warmup": save_warmup, "max_draws": 100}
    run = sample(schools, SCHOOLS, seed=1, burn=30, output_dir=tmp_path, **arguments)
    fit = assert_files_hold(tmp_path, run)
    assert run.idata.warmup_posterior.sizes["draw"] == 30 + 51 * save_warmup
    warmup = fit.draws(inc_warmup=True)[:-70, :, 7].T
    assert np.array_equal(warmup, run.idata.warmup_posterior["mu"])
    assert chainstop.check(tmp_path).draws == 70


def test_the_cap_warns_once_and_says_how_to_resume(schools):
    with pytest.warns(ConvergenceWarning, match=r"resume=run\s+and\s+max_draws=\d+") as seen:
        run = sample(schools, SCHOOLS, seed=1, max_draws=120, adapt_delta=0.99)
    assert (len(seen), run.report.stopped_by, run.report.draws) == (1, "cap", 120)
    assert sample(schools, SCHOOLS, resume=run).report.converged


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"chains": 0}, "chains"),
        ({"seed": [1, 2]}, "seed has 2 entries"),
        ({"chain_ids": [1, 1]}, "chain_ids"),
        ({"max_draws": 10, "iter_sampling": 10}, "iter_sampling"),
        ({"fixed_param": True}, "fixed_param"),
        ({"minBulkES": 10}, "minBulkESS"),
        ({"var_names": "thetta"}, "thetta"),
        ({"data": "missing.json"}, "missing.json"),
        ({"model": "missing"}, "compiled Stan program"),
        ({"resume": "missing"}, "missing"),
    ],
)
def test_bad_arguments_are_named_and_leave_nothing_in_the_way(schools, arguments, named, tmp_path):
    with pytest.raises(ChainstopError, match=named):
        sample(**{"model": schools, "data": SCHOOLS, "output_dir": tmp_path} | arguments)
    assert not list(tmp_path.glob("*.csv"))
    assert not processes_of(tmp_path)


class TestResume:
    def test_it_goes_on_in_place_with_the_same_tuning(self, schools, stopped, copy):
        first = stopped[1]
        run = sample(schools, SCHOOLS, seed=1, chains=4, resume=copy, minBulkESS=6000)
        assert run.report.converged
        assert run.report.draws > first.report.draws
        fit = assert_files_hold(copy, run)
        assert np.array_equal(fit.inv_metric, cmdstanpy.from_csv(stopped[0]).inv_metric)
        mu = run.idata.posterior["mu"].values
        assert np.array_equal(mu[:, : first.report.draws], first.idata.posterior["mu"])
        steps = run.idata.sample_stats["step_size"].values
        assert np.allclose(steps, steps[:, :1], rtol=1e-7)
        depth = run.idata.sample_stats["n_steps"].values
        old, new = np.split(depth, [first.report.draws], axis=1)
        assert new.mean() == pytest.approx(old.mean(), rel=0.1)
        assert chainstop.check(copy, minBulkESS=6000).converged

    def test_a_lower_cap_costs_no_stored_draw(self, schools, stopped, copy):
        run = sample(schools, SCHOOLS, resume=copy, max_draws=10)
        assert run.idata.posterior["mu"].equals(stopped[1].idata.posterior["mu"])
        assert_files_hold(copy, run)

    def test_each_continuation_has_random_numbers_of_its_own(self, schools, tmp_path):
        arguments = {"seed": 1, "chains": 2, "output_dir": tmp_path, "minBulkESS": 1e9}
        run = None
        for cap in (300, 600, 900):
            run = sample(schools, SCHOOLS, max_draws=cap, resume=run, **arguments)
        stretches = run.idata.sample_stats["energy"].values.reshape(6, 300)
        assert abs(np.corrcoef(stretches) - np.eye(6)).max() < 0.35

    @pytest.mark.parametrize(
        "options",
        ["algorithm=hmc metric=dense_e", "thin=2 algorithm=hmc metric=unit_e", "save_warmup=1"],
    )
    def test_from_plain_cmdstan_with_six_digits_and_every_constraint(
        self, assorted, options, tmp_path, monkeypatch
    ):
        monkeypatch.chdir(tmp_path)
        Path("data.json").write_text(json.dumps(ASSORTED))
        line = "data file=data.json random seed=5 output file=fit.csv sig_figs=6 method=sample"
        line += f" num_chains=2 num_warmup=150 num_samples=20 {options}"
        subprocess.run([assorted.exe_file, *line.split()], check=True, capture_output=True)
        before = rows("fit_2.csv")
        run = sample(assorted, resume=".", max_draws=40, seed=6)
        assert_files_hold(tmp_path, run, "grid")
        assert (run.report.draws, rows("fit_2.csv")[: len(before)]) == (40, before)
        # The seed of the transformed data is kept.
        assert len(np.unique(run.idata.posterior["fixed"])) == 1

    def test_from_a_fit_whose_files_are_left_alone(self, schools, tmp_path):
        fit = schools.sample(
            SCHOOLS, seed=2, iter_sampling=100, output_dir=tmp_path / "a", show_progress=False
        )
        before = contents(tmp_path / "a")
        run = sample(schools, SCHOOLS, resume=fit, output_dir=tmp_path / "b")
        assert run.report.converged
        assert np.array_equal(assert_files_hold(tmp_path / "b", run).inv_metric, fit.inv_metric)
        assert np.array_equal(run.idata.posterior["mu"][:, :100].values.ravel(), fit.mu)
        assert contents(tmp_path / "a") == before

    @pytest.mark.parametrize(
        ("arguments", "named"),
        [
            ({"data": SCHOOLS | {"y": [28, 8, -3, 7, -1, 1, 18, 12.5]}}, "log density"),
            ({"data": None}, "variable does not exist"),
            ({"adapt_delta": 0.99}, "adapt_delta=0.8"),
            ({"chains": 2}, "chains=4"),
            ({"var_names": "thetta"}, "thetta"),
        ],
    )
    def test_what_would_be_another_run_is_refused(self, schools, stopped, copy, arguments, named):
        with pytest.raises(ChainstopError, match=named):
            sample(schools, **{"data": SCHOOLS, "resume": copy, "minBulkESS": 6000} | arguments)
        assert_files_hold(copy, stopped[1])

    def test_other_data_are_noticed_but_a_unit_vector_is_no_such_thing(self, assorted):
        arguments = {"chains": 1, "seed": 1, "iter_warmup": 100, "max_draws": 10}
        run = sample(assorted, ASSORTED, **arguments)
        with pytest.raises(ChainstopError, match="log density"):
            sample(assorted, ASSORTED | {"centre": 0.1}, resume=run)
        data = ASSORTED | {"directions": 2}
        run = sample(assorted, data, sig_figs=6, **arguments)
        assert sample(assorted, data, resume=run, max_draws=20).report.draws == 20

    def test_another_model_is_refused(self, assorted, copy):
        before = contents(copy)
        with pytest.raises(ChainstopError, match="variables are not those"):
            sample(assorted, ASSORTED, resume=copy)
        assert contents(copy) == before

    def test_a_folder_must_hold_one_run(self, schools, copy):
        schools.sample(SCHOOLS, iter_sampling=5, output_dir=copy, show_progress=False)
        with pytest.raises(ChainstopError, match="holds 2 CmdStan runs"):
            sample(schools, SCHOOLS, resume=copy)


class TestEndings:
    @pytest.mark.parametrize(
        ("arguments", "said"),
        [
            ({"data": {"J": 8}}, "variable name=y"),
            ({"inits": {"tau": -1}}, "Lower bounded variable is -1"),
            ({"adapt_delta": 2}, "2 is not a valid value"),
        ],
    )
    def test_a_failed_start(self, schools, arguments, said, tmp_path):
        with pytest.raises(StanError, match=said) as caught:
            sample(schools, **{"data": SCHOOLS, "output_dir": tmp_path} | arguments)
        assert caught.value.chainstop_run is None
        assert "num_samples =" not in str(caught.value)
        assert not processes_of(tmp_path)
        assert sample(schools, SCHOOLS, output_dir=tmp_path, max_draws=5).report.draws == 5

    def test_a_chain_that_dies(self, assorted, tmp_path):
        arguments = {"chains": 2, "parallel_chains": 2, "seed": 1, "iter_warmup": 150}
        first = sample(assorted, ASSORTED, output_dir=tmp_path, max_draws=20, **arguments)
        with pytest.raises(StanError, match="the model gave up") as caught:
            sample(assorted, ASSORTED | {"risk": 0.005}, resume=first, **ENDLESS)
        run = caught.value.chainstop_run
        assert not run.report.converged
        assert run.report.draws >= 20
        assert_files_hold(tmp_path, run, "grid")

    def test_the_rows_of_chains_that_were_ahead_are_kept(self, schools, tmp_path):
        # The second chain starts once the first has 80 kB, and is killed when it has 40 kB.
        out = tmp_path / "out"
        script = f"""
            if [ "$1" = id=2 ]; then
                until (($(cat "{out}/wrapped_1.csv" | wc -c) > 80000)); do sleep 0.01; done
                ulimit -f 40
            fi
        """
        program = wrapped(schools, tmp_path, script)
        with pytest.raises(StanError, match="Chain 2 ended early, with signal") as caught:
            sample(program, SCHOOLS, seed=1, chains=2, parallel_chains=2, output_dir=out, **ENDLESS)
        assert_files_hold(out, caught.value.chainstop_run)
        surplus = rows(out / "surplus" / "wrapped_1.csv")
        kept = rows(out / "wrapped_1.csv") + surplus
        fit = schools.sample(SCHOOLS, seed=1, chains=1, iter_sampling=len(kept))
        assert surplus
        assert kept == rows(fit.csv_files[0])

    def test_a_file_that_cannot_grow(self, schools, tmp_path):
        # As on a full disk, each write past 40 kB fails.
        program = wrapped(schools, tmp_path, "trap '' XFSZ; ulimit -f 40")
        with pytest.raises(StanError, match="is the disk full") as caught:
            sample(program, SCHOOLS, seed=1, chains=1, output_dir=tmp_path / "out")
        assert caught.value.chainstop_run.report.draws > 100
        assert_files_hold(tmp_path / "out", caught.value.chainstop_run)

    def test_files_that_cannot_be_closed_keep_their_rows(self, schools, stopped, tmp_path):
        (tmp_path / ".eight_schools_2.csv.draft").mkdir()
        with pytest.raises(StanError, match="eight_schools_2") as caught:
            sample(schools, SCHOOLS, seed=1, output_dir=tmp_path)
        assert caught.value.chainstop_run.report.converged
        (tmp_path / ".eight_schools_2.csv.draft").rmdir()
        run = sample(schools, SCHOOLS, resume=tmp_path)
        first = stopped[1].idata.posterior["mu"]
        assert np.array_equal(run.idata.posterior["mu"][:, : first.shape[1]], first)
        assert_files_hold(tmp_path, run)

    def test_max_time_covers_warm_up(self, schools, tmp_path):
        run = sample(schools, SCHOOLS, iter_warmup=10**9, max_time=0.2, output_dir=tmp_path)
        assert (run.report.stopped_by, run.report.draws, run.report.converged) == ("time", 0, False)
        assert not processes_of(tmp_path)

    @pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
    def test_a_signal_to_the_command(self, assorted, number, tmp_path):
        (tmp_path / "data.json").write_text(json.dumps(ASSORTED))
        line = f"--data {tmp_path}/data.json --output-dir {tmp_path} --seed 1 --chains 2 --json"
        line += " --parallel-chains 1 --iter-warmup 150 --min-bulk-ess 1e9 --max-draws 10000000"
        files = [tmp_path / f"assorted_{chain}.csv" for chain in (1, 2)]
        with subprocess.Popen(
            [sys.executable, "-c", COMMAND, assorted.exe_file, *line.split()],
            stdout=subprocess.PIPE,
            start_new_session=True,
        ) as process:
            try:
                wait_until(lambda: all(path.exists() and len(rows(path)) > 60 for path in files))
                written = min(len(rows(path)) for path in files)
            finally:
                os.killpg(process.pid, number)
            printed = process.communicate()[0]
        assert process.returncode == (130 if number == signal.SIGINT else -number)
        wait_until(lambda: not processes_of(tmp_path))
        if number == signal.SIGINT:
            report = chainstop.Report.from_json(printed.decode())
            assert (report.stopped_by, report.draws) == ("interrupt", len(rows(files[0])))
        if number != signal.SIGKILL:
            assert cmdstanpy.from_csv(tmp_path).num_draws_sampling >= written
        before = rows(files[0])
        run = sample(assorted, resume=tmp_path, max_draws=len(before) + 20, minBulkESS=1e9)
        assert_files_hold(tmp_path, run, "grid")
        assert rows(files[0])[:-20] == before


def test_the_command(schools, stopped, tmp_path, capsys):
    (tmp_path / "data.json").write_text(json.dumps(SCHOOLS))
    line = f"{schools.exe_file} --data {tmp_path}/data.json --output-dir {tmp_path}/out --seed 1"
    assert main([*line.split(), "--max-draws=100", "--var-names", "mu,theta[2]"]) == 1
    assert re.search(r"--resume\s+and\s+--max-draws", capsys.readouterr().out)
    first = rows(tmp_path / "out" / "eight_schools_3.csv")
    assert first == rows(stopped[0] / "eight_schools_3.csv")[:100]
    assert (
        main([*line.split(), "--resume", "--json", "--max-mcse", "mu=0.1", "--min-tz", "off"]) == 0
    )
    criteria = chainstop.Report.from_json(capsys.readouterr().out).criteria
    assert "maxMCSE" in criteria
    assert "minTz" not in criteria
    with pytest.raises(SystemExit, match="2"):
        main([*line.split(), "--chanes", "2"])
    assert "chanes" in capsys.readouterr().err


def test_the_readme(schools, tmp_path, monkeypatch):
    (code,) = re.findall(r"(?s)```python\n(.*?)```", (PLUGIN / "README.md").read_text())
    monkeypatch.chdir(tmp_path)
    # With its program already beside the source, CmdStanPy compiles nothing.
    shutil.copytree(PLUGIN / "examples", "examples")
    shutil.copy(schools.exe_file, "examples")
    names = {}
    exec(code, names)
    assert names["run"].report.converged
    assert names["longer"].report.criteria["minBulkESS"].value >= 5000


def test_only_public_names_of_chainstop_are_used():
    source = "".join(path.read_text() for path in PLUGIN.glob("src/*/*.py"))
    modules = set(re.findall(r"(?:from|import) (chainstop\b\S*)", source))
    assert modules == {"chainstop", "chainstop.errors", "chainstop.readers"}
