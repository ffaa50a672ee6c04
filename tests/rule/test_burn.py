"""Automatic burn-in leaves no transient in the kept draws, and throws little away."""

import numpy as np
import pytest
from chains import ar1, phi_for

from chainstop import Monitor, check, replay

STEPS = np.arange(4000)


@pytest.mark.parametrize("tau", [1, 10, 60])
def test_a_stationary_run_is_seldom_cut(tau):
    runs = (ar1(4, 3000, (3,), phi_for(tau), seed) for seed in range(20))
    cuts = [check(x, burn="auto", criteria="maxGR").burn for x in runs]
    assert np.mean(cuts) < 30


@pytest.mark.parametrize("distance", [10, 1000, 1e9])
@pytest.mark.parametrize("chains", [1, 4, 32])
def test_a_shared_transient_is_cut_where_it_ends(chains, distance):
    offset = distance * np.exp(-STEPS / 40)
    report = check(ar1(chains, 4000, seed=chains) + offset, burn="auto")
    assert offset[report.burn :].mean() < 0.03
    assert report.burn <= np.argmax(offset < 0.01) + 150


def test_a_tight_starting_ball_is_cut():
    spread = np.minimum(1, 1e-4 * 1.05**STEPS)
    assert 150 <= check(ar1(32, 4000) * spread, burn="auto").burn <= 300


def test_the_log_density_reveals_what_the_judged_variables_do_not():
    lp = ar1(4, 4000, seed=1) - 500 * (STEPS < 300)
    run = {"posterior": {"x": ar1(4, 4000)}, "sample_stats": {"lp": lp}}
    assert 300 <= check(run, burn="auto").burn <= 400


def test_a_mode_that_the_chain_rested_in_is_kept():
    report = check(0.5 * ar1(1, 4000, phi=0) + 6 * (STEPS < 300), burn="auto")
    assert (report.burn, report.converged) == (0, False)


def test_an_endless_drift_is_not_whittled_down_until_it_passes():
    report = replay(ar1(4, 4000) + STEPS / 500, burn="auto")
    assert not report.converged
    assert report.burn <= 2000


def test_nan_is_not_cut_away():
    x = ar1(4, 4000) + 100 * np.exp(-STEPS / 40)
    x[1, 120] = np.nan
    assert check(x, burn="auto").status == "undetermined"


def test_what_is_cut_is_kept_as_warm_up():
    x = ar1(4, 4000, phi=0) + 100 * np.exp(-STEPS / 40)
    monitor = Monitor()
    assert monitor.update({"x": x})
    burn, idata = monitor.report.burn, monitor.idata
    assert burn >= 200
    np.testing.assert_array_equal(idata["warmup_posterior"]["x"], x[:, :burn])
    np.testing.assert_array_equal(idata["posterior"]["x"], x[:, burn:][:, : monitor.report.draws])


@pytest.mark.parametrize(
    ("tau", "distance", "fading"), [(3, 10, 100), (3, 10, 300), (10, 5, 300), (3, 1000, 40)]
)
def test_a_slow_transient_is_cut_until_it_no_longer_moves_the_mean(tau, distance, fading):
    offset = distance * np.exp(-np.arange(6000) / fading)
    for seed in range(6):
        x = ar1(4, 6000, phi=phi_for(tau), seed=seed) + offset
        burn = check(x, burn="auto", criteria="maxGR").burn
        assert offset[burn:].mean() < 0.03
        assert burn <= 2000
