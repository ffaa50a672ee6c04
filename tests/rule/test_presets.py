"""The default rule, and the presets that must keep their released stops."""

import math
import re

import numpy as np
import pytest
import reference
import xarray as xr
from chains import ar1, phi_for

from chainstop import ChainstopError, Monitor, check, hookimpl, replay

RUNS = {
    "fast": lambda: ar1(4, 4000, (5,), phi=-0.3, seed=1),
    "slow": lambda: ar1(4, 8000, (2,), phi=0.8, seed=2),
    "one chain": lambda: ar1(1, 6000, phi=0.3, seed=3),
    "many": lambda: ar1(32, 4000, (2,), phi=0.9, seed=4) + 30 * 0.98 ** np.arange(4000)[:, None],
}
PRESETS = ("strict", "lean", "radvel", "radvel-1.3", "stan")
#: The burn-in and kept draws that commit 5483535 gives, with its defaults for "strict".
RELEASED = {
    "fast": [(0, 600), (0, 400), (50, 550), (50, 550), (0, 150)],
    "slow": [(0, 2050), (0, 2300), (100, 2650), (100, 1600), (0, 900)],
    "one chain": [(0, 2000), (0, 2150), (50, 2350), (50, 1850), (0, 800)],
    "many": [(250, 2050), (250, 1950), (50, 2600), (50, 3100), (250, 1850)],
}
#: The same under the default rule of commit f3ffd00, where "many" are walkers.
BY_DEFAULT = {"fast": (0, 600), "slow": (0, 900), "one chain": (0, 2600), "many": (250, 950)}


def walkers(x, ensembles=1):
    labels = np.repeat(range(ensembles), len(x) // ensembles)
    return xr.Dataset({"x": (("chain", "draw", "p"), x)}, {"ensemble": ("chain", labels)})


def rule(data, **settings):
    return {n: (r.threshold, r.consecutive) for n, r in check(data, **settings).criteria.items()}


def first_pass(x, start=500):
    return next(n for n in range(start, x.shape[1], 50) if check(x[:, :n]).converged)


@pytest.mark.parametrize("name", RUNS)
def test_presets_stop_where_they_did(name):
    reports = [replay(RUNS[name](), preset=preset, burn="auto") for preset in PRESETS]
    assert [(report.burn, report.draws) for report in reports] == RELEASED[name]


@pytest.mark.parametrize("name", RUNS)
def test_the_default_rule_stops_where_it_did(name):
    x = RUNS[name]()
    report = replay(walkers(x) if name == "many" else x, burn="auto")
    assert (report.burn, report.draws) == BY_DEFAULT[name]


def test_the_default_rule():
    chains = {
        "minAfactor": (40, 5),
        "maxArchange": (0.03, 5),
        "maxGR": (1.01, 1),
        "minTz": (100, 1),
        "maxRhat": (1.01, 1),
        "minBulkESS": (400, 1),
        "minTailESS": (400, 1),
        "maxTailError": (0.125, 1),
        "maxDrift": (2.5, 1),
        "maxSpreadDrift": (2.5, 1),
        "maxError": (0.25, 1),
    }
    assert rule(ar1(4, 100)) == chains
    assert rule(ar1(1, 100)) == {**chains, "minBulkESS": (1000, 1)}
    many = {**chains, "maxGR": (1.02, 1), "minTz": (400, 1), "maxRhat": (1.03, 1)}
    assert rule(walkers(ar1(8, 100, (1,)))) == many
    assert rule(ar1(16, 100)) == rule(ar1(64, 100)) == chains


def test_the_users_settings_come_last():
    found = rule(walkers(ar1(32, 100, (1,))), max_rhat=1.01, maxGR=True, consecutive={"minTz": 4})
    assert (found["maxRhat"], found["maxGR"], found["minTz"]) == ((1.01, 1), (1.02, 1), (400, 4))
    assert {streak for _, streak in rule(ar1(4, 100), consecutive=2).values()} == {2}


def test_what_a_plugin_changed_or_removed_is_left_so():
    class Plugin:
        @hookimpl(wrapper=True)
        def chainstop_criteria(self):
            offered = yield
            return [
                [
                    c.with_threshold(700) if c.name == "minTz" else c
                    for c in some
                    if c.name != "maxGR"
                ]
                for some in offered
            ]

    found = rule(walkers(ar1(32, 100, (1,))), plugins=[Plugin()])
    assert (found["minTz"], found["maxRhat"]) == ((700, 1), (1.03, 1))
    assert "maxGR" not in found


def test_named_criteria_have_their_own_thresholds_and_no_floor():
    assert rule(ar1(32, 100), criteria=["minTz", "maxRhat"]) == {
        "minTz": (1000, 5),
        "maxRhat": (1.01, 5),
    }
    assert replay(ar1(4, 1000, phi=0), criteria=["minAfactor"]).draws == 250


@pytest.mark.parametrize("seed", range(3))
def test_from_a_tau_of_20_the_first_two_criteria_are_radvels(seed):
    x = ar1(32, 1500, (3,), phi=phi_for(30), seed=seed)
    assert reference.tau(x).min() > 20
    found, expected = check(x).criteria, reference.values(x)
    for name in ("minAfactor", "maxArchange"):
        assert found[name].value == pytest.approx(expected[name], rel=1e-8)


def test_a_short_tau_is_discounted_unless_the_floor_is_lifted():
    x = ar1(4, 600, (1,), phi=phi_for(5))
    now, before = reference.tau(x)[0], reference.tau(x[:, :-50])[0]
    plain = abs(now - before) / before

    def value(**settings):
        return check(x, **settings).criteria["maxArchange"].value

    assert value() == value(maxArchange=0.05) == pytest.approx(plain * (max(now, before) / 20) ** 2)
    assert value(maxArchange={"tau_floor": 1}) == value(preset="strict") == pytest.approx(plain)
    assert value(maxArchange={"threshold": 0.01}) == value()
    assert rule(x, preset="radvel-1.3", maxArchange={"tau_floor": 10})["maxArchange"] == (0.07, 5)
    assert rule(x, maxArchange={"tau_floor": 10, "threshold": 0.01})["maxArchange"] == (0.01, 5)


def test_a_short_tau_that_leaps_still_fails():
    x = ar1(4, 1000, phi=0)
    x[0, -50:] += 4
    assert not check(x).criteria["maxArchange"].passed


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tau_flor": 5}, "Did you mean 'tau_floor'"), ({"tau_floor": 0}, "positive number")],
)
def test_bad_options_of_archange(options, message):
    with pytest.raises(ChainstopError, match=message):
        Monitor(maxArchange=options)


@pytest.mark.parametrize(
    ("chains", "floor"), [(1, 2000), (2, 1000), (4, 500), (10, 400), (64, 400)]
)
def test_a_live_run_of_few_chains_waits_for_the_floor(chains, floor):
    x = ar1(chains, 2500, phi=0)
    assert replay(x).draws == floor
    monitor = Monitor(burn=0)
    assert not monitor.update(x[:, : floor - 50])
    report = monitor.report
    assert (report.status, report.draws_needed) == ("needs_more_draws", floor)
    assert f"{floor:,} draws" in report.message
    assert monitor.update(x[:, floor - 50 :])
    assert monitor.report.draws == floor
    assert replay(x, min_draws=0).draws < floor


def test_a_short_run_must_pass_clearly_to_stop():
    x = ar1(4, 1200, phi=0) + 0.15 * np.minimum(np.arange(1200) / 500, 1)
    assert check(x[:, :500]).converged
    assert first_pass(x) == 500 < replay(x).draws


def test_a_slow_run_must_pass_again_a_quarter_later():
    x = ar1(4, 8000, phi=phi_for(20))
    first = first_pass(x)
    again = 50 * math.ceil(first / 40)
    assert first > 1000
    assert replay(x).draws == first_pass(x, again)
    waiting = replay(x[:, :first])
    assert (waiting.status, waiting.draws_needed) == ("needs_more_draws", again)
    assert f"waits for {again:,} draws" in waiting.message
    assert "min_draws" not in waiting.message
    assert replay(x, min_draws=0).draws == replay(x).draws
    assert check(x[:, :first]).converged


def test_so_must_a_run_that_had_a_transient_and_its_result_replays_alike():
    x = ar1(4, 3000, phi=0) + 50 * 0.9 ** np.arange(3000)
    monitor = Monitor()
    assert monitor.update(x)
    assert monitor.report.burn
    assert monitor.report.draws == replay(monitor.idata).draws == 1000


def test_a_saved_run_has_a_lower_floor_and_walkers_have_none():
    x = ar1(4, 500, (3,), phi=0)
    assert check(x).converged
    assert not check(x[:, :350]).converged
    assert check(x[:, :350], min_draws=0).converged
    assert replay(walkers(ar1(16, 1000, (1,), phi=0))).draws == 300


def test_the_floor_does_not_delay_giving_up():
    x = ar1(4, 2000, phi=0.5) + np.array([0, 0, 6, 6])[:, None]
    report = replay(x, give_up=True)
    assert (report.stopped_by, report.draws) == ("gave_up", 400)


@pytest.mark.parametrize(("count", "ensembles"), [(8, 1), (32, 1), (128, 4), (400, 8), (1000, 1)])
@pytest.mark.parametrize(("offset", "spread"), [(12, 0.3), (3, 1), (1.5, 0.05)])
@pytest.mark.slow
def test_one_stranded_walker_never_passes(count, ensembles, offset, spread):
    x = ar1(count, 1000, (2,), phi=phi_for(5), seed=count)
    assert check(walkers(x, ensembles)).converged
    x[3, :, 1] = offset + spread * x[3, :, 1]
    report = check(walkers(x, ensembles))
    assert report.status == "not_mixing"
    assert report.message.startswith("Walker 3 ")
    assert not replay(walkers(x, ensembles), every=100).converged


@pytest.mark.parametrize(
    "shape",
    [
        np.asarray,
        lambda x: np.exp(3 * x),
        lambda x: np.tan(np.pi / 2 * np.tanh(x)),
        lambda x: x > 3,
    ],
    ids=["normal", "skewed", "heavy", "rare"],
)
@pytest.mark.slow
def test_healthy_walkers_are_not_called_stranded_at_any_length(shape):
    x = shape(ar1(64, 2000, (20,), phi=phi_for(30)))
    for length in (50, 200, 400, 600, 1000, 2000):
        assert "stranded" not in check(walkers(x[:, :length])).message


@pytest.mark.parametrize("signs", [[1], [1, 1], [1, -1, 1, -1], [1, 0, 0, 0]])
@pytest.mark.parametrize(("height", "decay"), [(200, 5), (1e4, 0.01), (1e170, 0.01)])
def test_a_brief_wild_start_never_passes_until_it_is_dropped(signs, height, decay):
    start = height * np.outer(signs, np.exp(-np.arange(3000) / decay))
    x = ar1(len(signs), 3000, phi=0.1) + start
    report = check(x)
    assert not report.converged
    assert not replay(x).converged
    assert check(x, burn=int(re.search(r"burn=(\d+)", report.message)[1])).converged


@pytest.mark.slow
def test_a_start_that_changes_no_estimate_passes_and_so_does_a_heavy_tail():
    x = ar1(4, 3000, phi=0)
    x[:, :2] += 10
    assert check(x).converged
    heavy = np.random.default_rng(0).standard_cauchy((4, 1000, 2000))
    assert check(heavy).converged
