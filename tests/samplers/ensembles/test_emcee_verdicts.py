"""With the default criteria, emcee runs stop with the right answer or not at all."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from ensemble_targets import ball, gaussian, length, seeded

import chainstop
from chainstop import run_emcee
from chainstop.draws import Draws

unconverged = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


@pytest.fixture(scope="module", params=[0, 1000], ids=["at the mode", "1000 sd away"])
def stopped(request):
    sampler = seeded(walkers=32, ndim=3)
    run = run_emcee(sampler, request.param + 1e-3 * ball(walkers=32, ndim=3))
    return run, sampler, request.param


def test_the_kept_draws_are_the_target_and_little_is_thrown_away(stopped):
    run, sampler, distance = stopped
    assert run.report.converged
    kept = sampler.get_chain(discard=run.report.burn, flat=True)
    np.testing.assert_allclose(kept.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(kept.std(axis=0), 1, rtol=0.1)
    assert abs(kept).max() < 6
    arrived = np.flatnonzero(abs(sampler.get_chain()).max(axis=(1, 2)) < 6)[0] if distance else 0
    assert run.report.burn <= arrived + 400


def test_check_passes_it_and_replay_names_the_same_stop(stopped, tmp_path):
    run, _, _ = stopped
    run.idata.to_netcdf(str(tmp_path / "run.nc"))
    assert chainstop.check(run.idata).converged
    assert chainstop.check(tmp_path / "run.nc").converged
    replayed = chainstop.replay(run.idata)
    assert (replayed.stopped_by, replayed.draws) == ("criteria", run.report.draws)


def test_the_raw_chain_gives_the_same_cut_and_stop(stopped):
    run, sampler, _ = stopped
    raw = Draws(
        {"x": sampler.get_chain().swapaxes(0, 1)},
        {"lp": sampler.get_log_prob().T},
        ensemble=np.zeros(sampler.nwalkers, int),
    )
    for judge in (chainstop.check, chainstop.replay):
        report = judge(raw, burn="auto")
        assert (report.converged, report.burn) == (True, run.report.burn)
        assert report.draws == run.report.draws
    bare = chainstop.check(
        {"posterior": raw.posterior, "sample_stats": raw.sample_stats}, burn="auto"
    )
    assert bare.burn == run.report.burn
    assert any("If they are the walkers" in warning for warning in bare.warnings)


def test_k2_24_agrees_with_radvel():
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "k2_24.py"))
    run = example["fit"](example["packaged_velocities"]())
    assert run.report.converged
    assert run.report.chains == 128
    posterior = run.idata["posterior"]
    # A tenth of the amplitudes' posterior sd.
    assert np.median(posterior["k_b"]) == pytest.approx(4.71, abs=0.1)
    assert np.median(posterior["k_c"]) == pytest.approx(3.93, abs=0.1)
    assert chainstop.check(run.idata).converged
    assert chainstop.replay(run.idata).draws == run.report.draws


def two_modes(x):
    return np.logaddexp(gaussian(x - 30), gaussian(x + 30))


@unconverged
def test_ensembles_in_separate_modes_never_pass():
    samplers = [seeded(seed, two_modes) for seed in range(2)]
    run = run_emcee(samplers, [ball(0) - 30, ball(1) + 30], max_draws=2500)
    assert (run.report.status, length(run)) == ("not_mixing", 2500)
    replayed = chainstop.replay(run.idata, preset="radvel")
    assert (replayed.status, replayed.stopped_by) == ("not_mixing", "cap")


@unconverged
def test_walkers_in_separate_modes_never_pass():
    start = ball(walkers=16) + np.repeat([-30, 30], 8)[:, None]
    run = run_emcee(seeded(0, two_modes, walkers=16), start, max_draws=3000)
    assert not run.report.converged
    assert length(run) == 3000


@unconverged
def test_a_frozen_walker_never_passes_and_is_named():
    start = ball(walkers=32)
    start[7] = 2.5

    def with_spike(x):
        return np.where((x == 2.5).all(axis=-1), 1e3, gaussian(x))

    report = run_emcee(seeded(0, with_spike, walkers=32), start, max_draws=4000).report
    assert (report.status, report.stopped_by) == ("not_mixing", "cap")
    assert any(f"{word} 7" in report.message.lower() for word in ("chain", "walker"))


@unconverged
@pytest.mark.parametrize("names", [["a", "b", "c"], {"a": 0, "k": [1, 2]}])
def test_a_coordinate_that_never_moved_fails_under_either_naming(names):
    start = ball(walkers=16, ndim=3)
    start[:, 2] = 1
    options = {"parameter_names": names, "skip_initial_state_check": True}
    run = run_emcee(seeded(walkers=16, ndim=3), start, max_draws=200, **options)
    for report in (run.report, chainstop.check(run.idata)):
        assert report.status == "not_mixing"
        assert "never moved" in report.message
