import logging

import numpy as np
import pytest
import reference
import xarray as xr
from chains import ar1
from hypothesis import given, settings
from hypothesis import strategies as st
from radvel.mcmc import convergence_calculate

from chainstop import Criterion, Monitor, check, replay
from chainstop.draws import Draws
from chainstop.runs.live import LiveRun
from chainstop.settings.parsing import parse_settings

SEVEN = list(reference.SEVEN)


def feed(monitor, x, size=50):
    for start in range(0, x.shape[1], size):
        if monitor.update(x[:, start : start + size]):
            break
    return monitor


def scripted(name, failing_at, calls=None, **fields):
    """A criterion that fails at exactly the kept lengths in `failing_at`."""

    def measure(stats):
        if calls is not None:
            calls.append(stats.draws)
        return float(stats.draws in failing_at)

    return Criterion(name, measure, below=0.5, **fields)


@pytest.mark.parametrize(
    "x",
    [
        ar1(4, 2500, (2,), phi=0.4, seed=1),
        ar1(4, 1500, (3,), phi=-0.5, seed=2),
        ar1(16, 2500, (2,), phi=0.8, seed=3),
        ar1(4, 2500, (2,), phi=0.4, seed=4).astype(np.float32),
        2.4e6 + 1e-3 * ar1(4, 2500, (2,), phi=0.4, seed=5),
    ],
    ids=["plain", "antithetic", "many chains", "float32", "Julian date"],
)
def test_stop_and_values_are_those_of_the_plain_rule(x):
    report = replay(x, criteria=SEVEN)
    assert report.converged
    assert report.draws == reference.stop(x)
    for name, value in reference.values(x[:, : report.draws]).items():
        assert report.criteria[name].value == pytest.approx(value, rel=1e-8, abs=1e-11)
    early = reference.values(x[:, :200])
    for name in SEVEN[:4]:
        assert float(report.history[name].sel(draw=200)) == pytest.approx(early[name], rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_costly_criterion_that_decides_the_stop_gives_the_plain_rules(seed):
    x = ar1(4, 1500, (10,), phi=0.3, seed=seed)
    criteria = {"maxRhat": lambda v: v < 1.008, "minTailESS": lambda v: v >= 900}
    report = replay(x, criteria=list(criteria), maxRhat=1.008, minTailESS=900, consecutive=3)
    assert report.converged
    assert report.draws == reference.stop(x, criteria, consecutive=3)


def test_one_chain_is_cut_in_four_and_says_so():
    x = ar1(1, 1203, (3,), phi=0.5)
    report = check(x)
    gr, tz = reference.ford(x)
    assert report.criteria["maxGR"].value == pytest.approx(gr.max(), rel=1e-10)
    assert report.criteria["minTz"].value == pytest.approx(tz.min(), rel=1e-8)
    assert any("single chain" in warning for warning in report.warnings)


@given(
    st.lists(st.sets(st.integers(1, 20)), min_size=3, max_size=3),
    st.lists(st.integers(1, 4), min_size=3, max_size=3),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_each_criterion_keeps_its_own_streak_however_late_it_is_evaluated(failures, needs, costly):
    criteria = [
        scripted(f"c{i}", {10 * k for k in failures[i]}, consecutive=needs[i], costly=costly[i])
        for i in range(3)
    ]
    expected = next(
        k
        for k in range(1, 26)
        if all(k >= n and not f & set(range(k - n + 1, k + 1)) for f, n in zip(failures, needs))  # noqa: B905
    )
    assert replay(ar1(2, 250), criteria=criteria, every=10).draws == 10 * expected


def test_a_costly_criterion_waits_for_the_cheap_ones():
    calls = []
    criteria = [scripted("cheap", range(1001)), scripted("dear", (), calls, costly=True)]
    monitor = feed(Monitor(criteria=criteria, burn=0), ar1(2, 2000))
    assert monitor.report.draws == 1250
    assert sorted(calls) == [1050, 1100, 1150, 1200, 1250]


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(1, 700), st.integers(0, 99))
def test_the_stop_does_not_depend_on_block_size_and_passes_check(size, seed):
    x = ar1(4, 4000, (2,), phi=0.3, seed=seed) + 40 * 0.9 ** np.arange(4000)[:, None]
    monitor = feed(Monitor(), x, size)
    report = monitor.report
    assert report.converged
    assert report.stopped_by == "criteria"
    assert report.burn > 0
    for again in (replay(x, burn="auto"), check(x[:, : report.burn + report.draws], burn="auto")):
        assert (again.converged, again.burn, again.draws) == (True, report.burn, report.draws)
    assert check(monitor.idata).converged
    assert replay(monitor.idata).draws == report.draws


@pytest.mark.parametrize("consecutive", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_run_stopped_under_300_draws_passes_check(consecutive, seed):
    options = {"criteria": ["maxArchange", "maxRhat"], "consecutive": consecutive}
    x = ar1(32, 600, phi=0.1, seed=seed)
    stopped = replay(x, **options)
    assert stopped.converged
    assert check(x[:, : stopped.draws], **options).converged


def test_check_counts_back_from_the_end_and_narrows_for_short_runs():
    assert check(ar1(4, 1020)).history["draw"].values.tolist() == [820, 870, 920, 970, 1020]
    assert check(ar1(4, 120)).history["draw"].values.tolist() == [40, 60, 80, 100, 120]
    assert check(ar1(4, 1020)).stopped_by is None


def test_first_check_fails_archange():
    history = replay(ar1(4, 100)).history
    assert np.isnan(history["maxArchange"][0])
    assert history["maxArchange_streak"][0] == 0


def test_min_draws_is_a_floor():
    x = ar1(4, 3000, phi=0)
    assert replay(x, preset="stan").draws < 2000
    assert replay(x, preset="stan", min_draws=1990).draws == 2000
    short = check(x, min_draws=5000)
    assert (short.status, short.draws_needed) == ("needs_more_draws", 5000)


def test_an_unstopped_replay_covers_every_draw():
    report = replay(ar1(4, 420, phi=0.9))
    assert (report.converged, report.stopped_by, report.draws) == (False, "cap", 420)
    assert all(np.isfinite(result.value) for result in report.criteria.values())


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, np.array([0, np.nan]), None, "0", True])
@pytest.mark.parametrize("side", ["above", "below"])
def test_nan_infinity_and_non_numbers_never_pass(value, side):
    criterion = Criterion("odd", lambda: value, **{side: -5 if side == "above" else 5})
    assert not replay(ar1(2, 400), criteria=[criterion]).converged


def test_a_criterion_that_raises_is_named_once_and_fails(caplog):
    def flaky(stats):
        return 1 / max(0, stats.draws - 300)

    with caplog.at_level(logging.WARNING):
        report = replay(ar1(2, 1000), criteria=[Criterion("flaky", flaky, below=1)])
    assert report.draws == 550
    assert sum("flaky" in warning for warning in report.warnings) == 1
    assert caplog.text.count("ZeroDivisionError") == 1


def test_a_very_long_window_is_not_recomputed_at_every_check_but_stops_alike():
    x = ar1(2, 40_000, phi=0.994, seed=3)
    report = replay(x, criteria=["minAfactor"], every=200)
    assert np.isnan(report.history["minAfactor"]).any()
    passed = [n / reference.tau(x[:, :n, None])[0] >= 40 for n in range(200, report.draws + 1, 200)]
    full = [all(passed[k - 5 : k]) for k in range(5, len(passed) + 1)]
    assert full.index(True) == len(full) - 1


def walkers(x, ensembles):
    labels = np.repeat(range(ensembles), len(x) // ensembles)
    return xr.Dataset({"x": (("chain", "draw", "p"), x)}, {"ensemble": ("chain", labels)})


def test_ensembles_are_compared_with_their_walkers_pooled():
    x = ar1(24, 500, (2,), phi=0.8)
    report = check(walkers(x, 3))
    gr, tz = reference.ford(x.reshape(3, -1, 2))
    assert report.criteria["maxGR"].value == pytest.approx(gr.max(), rel=1e-10)
    assert report.criteria["minTz"].value == pytest.approx(tz.min(), rel=1e-8)
    assert report.criteria["minAfactor"].value == pytest.approx(500 / reference.tau(x).max())
    assert not any("not independent" in warning for warning in report.warnings)
    assert any("not independent" in warning for warning in check(walkers(x, 1)).warnings)


def test_radvel_preset_matches_radvel():
    x = ar1(24, 600, (3,), phi=0.9)

    def radvels(n, previous):
        chains = [ensemble.transpose(2, 0, 1) for ensemble in np.split(x[:, :n], 3)]
        return convergence_calculate(chains, previous, 40, 0.03, 1000, 1.01)

    _, afactor, archange, tau, *_ = radvels(600, radvels(550, 1.0)[3])
    report = check(walkers(x, 3), preset="radvel")
    assert list(report.criteria) == SEVEN[:4]
    assert report.parameters["tau"].to_numpy() == pytest.approx(tau, rel=1e-8)
    assert report.criteria["minAfactor"].value == pytest.approx(afactor.min(), rel=1e-8)
    assert report.criteria["maxArchange"].value == pytest.approx(archange.max(), rel=1e-6)


def test_radvel_preset_cuts_once_where_radvel_would():
    x = ar1(8, 6000, (2,), phi=0.9)
    expected = next(
        n
        for n in range(50, 6000, 50)
        if reference.ford(x[:, :n])[0].max() <= 1.03 or n / reference.tau(x[:, :n]).max() >= 25
    )
    report = replay(x, preset="radvel", burn="auto")
    assert report.burn == expected
    assert report.draws == replay(x[:, expected:], preset="radvel").draws


def test_divergences_and_low_energy_are_warnings_only():
    x = ar1(4, 3000, phi=0)
    diverging, deep = np.zeros((2, 4, 3000), bool)
    diverging[1, :7] = deep[0, :3] = True
    stats = {"diverging": diverging, "energy": ar1(4, 3000, phi=0.95), "maxdepth_reached": deep}
    monitor = Monitor(burn=0)
    monitor.update(x, stats)
    assert monitor.report.converged
    text = " ".join(monitor.report.warnings)
    assert "7 divergences" in text
    assert "E-BFMI" in text
    assert "maximum tree depth" in text


def test_importing_chainstop_loads_nothing_heavy():
    import subprocess
    import sys

    heavy = "pymc emcee nutpie numpyro zeus matplotlib arviz xarray pandas dask"
    names = "Stop, Monitor, run_emcee, run_nutpie, run_numpyro, run_zeus"
    code = f"import sys; from chainstop import {names}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(heavy.split()) & set(loaded.stdout.split())


@pytest.mark.parametrize("not_before", [300, 1500])
def test_draws_already_held_move_the_stop_only_if_it_would_have_come_sooner(not_before):
    x = ar1(4, 3000, phi=0)
    template = Draws({"x": x})
    live = LiveRun(parse_settings({"progress": False}), template, not_before=not_before)
    assert live.feed({"x": x})
    unbroken = replay(x).draws
    assert live.length == unbroken if not_before < unbroken else live.length >= not_before
    live.finish()
    assert replay(live.idata()).draws == live.length


def test_a_transformed_copy_of_a_free_variable_is_judged_only_by_name():
    x = ar1(4, 100)
    saved = Draws({"sd": np.exp(x), "sd_log__": x})
    live = Draws(saved.posterior, free=frozenset({"sd"}))
    assert list(check(saved).parameters.index) == ["sd", "sd_log__"]
    assert list(check(live).parameters.index) == ["sd"]
    assert list(check(live, var_names="sd_log__").parameters.index) == ["sd_log__"]
