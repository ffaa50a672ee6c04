"""Runs that must never pass, and oddities that must not get in the way."""

import numpy as np
import pytest
from chains import ar1

from chainstop import Criterion, check, replay

ALWAYS = [Criterion("always", lambda: 0.0, below=1)]


def good(shape=(3,), chains=4, draws=4000, seed=0):
    return ar1(chains, draws, shape, phi=0.2, seed=seed)


def test_the_healthy_run_used_here_passes():
    assert check(good()).converged


@pytest.mark.parametrize("burn", [0, "auto"])
@pytest.mark.parametrize("chains", [1, 4, 32])
def test_a_random_walk_never_passes(chains, burn):
    report = replay(np.cumsum(ar1(chains, 5000, phi=0), axis=1), burn=burn)
    assert not report.converged
    assert chains == 1 or report.status == "not_mixing"


@pytest.mark.parametrize("burn", [0, "auto"])
def test_separate_modes_never_pass_and_are_named(burn):
    x = good()
    x[2, :, 1] += 5
    report = replay(x, burn=burn)
    assert (report.status, report.draws_needed) == ("not_mixing", None)
    assert "Chain 2 " in report.message
    assert "x[1]" in report.message


def test_unequal_scales_never_pass_and_are_named():
    x = good()
    x[3, :, 2] *= 3
    report = replay(x)
    assert report.status == "not_mixing"
    assert "Chain 3 " in report.message
    assert "different spreads in x[2]" in report.message


@pytest.mark.parametrize("walkers", [32, 1000])
def test_slow_chains_do_not_pass_by_weight_of_numbers(walkers):
    x = ar1(walkers, 500, phi=0.99)
    assert check(x).status == "needs_more_draws"
    assert not replay(x, burn="auto").converged


@pytest.mark.parametrize("since", [0, 2500])
@pytest.mark.parametrize("options", [{}, {"preset": "stan"}, {"criteria": ALWAYS}])
def test_one_frozen_walker_fails_and_is_named(since, options):
    x = good(chains=64)
    x[17, since:] = 0.01
    report = check(x, **options)
    assert report.status == "not_mixing"
    assert "Chain 17 is frozen" in report.message
    assert not any(result.passed for result in report.criteria.values())


def test_chains_frozen_at_different_values_fail():
    x = good()
    x[..., 1] = np.arange(4)[:, None]
    report = check(x)
    assert report.status == "not_mixing"
    assert "x[1]" in report.message


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", [(0, 0), (2, 7), (2, 190)])
@pytest.mark.parametrize("options", [{}, {"burn": "auto"}, {"criteria": ALWAYS}])
def test_nan_among_the_draws_never_passes(bad, where, options):
    x = good(draws=1500) + 30 * 0.98 ** np.arange(1500)[:, None]
    x[(*where, 1)] = bad
    report = replay(x, **options)
    assert report.status == "undetermined"
    assert f"x[1] in chain {where[0]}." in report.message


def test_constants_are_skipped_and_listed():
    x = good()
    rounded = 1 + np.spacing(1.0) * (x[..., 0] > 0)
    report = check({"x": x, "zero": np.zeros((4, 4000)), "corr": rounded})
    assert report.converged
    assert "Skipped as constant: zero and corr." in report.warnings
    assert list(report.parameters.index) == ["x[0]", "x[1]", "x[2]"]


def test_nothing_passes_when_all_is_constant():
    assert check(np.ones((4, 1000)), criteria=ALWAYS).status == "undetermined"


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_a_rare_indicator_flat_in_one_chain_is_not_frozen(dtype):
    rare = np.zeros((4, 4000), dtype)
    rare[0, 300] = rare[1, [70, 2000]] = rare[2, 3900] = 1
    report = check({"x": good(), "rare": rare}, minTz=None)
    assert report.converged


def test_a_count_stuck_in_one_chain_is_frozen():
    counts = np.random.default_rng(0).poisson(3, (4, 4000))
    counts[1] = 3
    assert "Chain 1 is frozen: k " in check({"x": good(), "k": counts}).message


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-170, 0), (1e-12, 0), (1, 1e6), (1e12, 0), (1e170, 0)]
)
def test_units_change_no_verdict(scale, shift):
    x = good() + 20 * 0.95 ** np.arange(4000)[:, None]
    before, after = replay(x, burn="auto"), replay(x * scale + shift, burn="auto")
    assert (after.converged, after.burn, after.draws) == (True, before.burn, before.draws)
    x[1] = 0.5
    assert check(x * scale + shift).status == "not_mixing"


def test_copies_of_one_chain_prove_nothing():
    report = check(np.repeat(good(chains=1), 4, axis=0))
    assert report.status == "undetermined"
    assert "identical" in report.message


def test_an_array_in_emcees_axis_order_is_not_taken_for_thousands_of_chains():
    report = check(ar1(400, 2000, (2,), phi=0.95).swapaxes(0, 1))
    assert report.status == "undetermined"
    assert "swapaxes" in report.message


@pytest.mark.parametrize("draws", [0, 1, 3, 10])
@pytest.mark.parametrize("judge", [check, replay])
def test_too_few_draws_are_undetermined(draws, judge):
    report = judge(good(draws=20)[:, :draws])
    assert (report.status, report.draws) == ("undetermined", draws)
    assert "too few" in report.message


def test_a_burn_longer_than_the_run_is_undetermined():
    report = check(good(draws=100), burn=500)
    assert (report.status, report.draws) == ("undetermined", 0)


def with_indicator(z):
    return {"z": z, "x": np.random.default_rng(0).normal(size=z.shape)}


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("events", [[0], [1], [15], [3, 40], [7, 8, 30]])
@pytest.mark.parametrize("usual", [0, 1])
def test_a_rare_indicator_that_fires_early_is_not_frozen(chains, events, usual):
    z = np.full((chains, 5000), usual)
    z[-1, events] = 1 - usual
    expected = chains == 1 and events == [0]  # nothing shows that it would ever come back
    assert (check(with_indicator(z)).cause == "frozen") == expected


def test_many_rare_indicators_converge():
    rng = np.random.default_rng(1)
    z = rng.random((4, 2000, 200)) < np.geomspace(1e-4, 0.2, 200)
    assert check({"z": z}).converged


@pytest.mark.parametrize("fault", ["at the rare value", "while others flip", "after a busy start"])
def test_an_indicator_that_sticks_is_frozen(fault):
    z = np.zeros((4, 5000), int)
    if fault == "at the rare value":
        z[1, 15:] = 1
    elif fault == "while others flip":
        z[1:] = np.random.default_rng(0).random((3, 5000)) < 0.2
        z[0, 15] = 1
    else:
        z[:, :40:2] = 1
    assert check(with_indicator(z)).cause == "frozen"
